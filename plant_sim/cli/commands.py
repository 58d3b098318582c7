"""The commands of `plant-sim`."""

from controller.support.commands import new_app
from plant_sim.cli import serve, sweep, trial

app = new_app("Loopwright's plant simulator.")
for command in (serve.serve, trial.trial, sweep.sweep):
    app.command()(command)
