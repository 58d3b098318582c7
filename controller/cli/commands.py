"""The commands of `loopwright`. Each imports what it needs when it runs, so that `--help` is quick."""

from controller.cli import (
    accept,
    analyze,
    browse,
    cert,
    check,
    demo,
    export,
    identify,
    init,
    report,
    run,
    steptest,
    tune,
    user,
)
from controller.support.commands import new_app

app = new_app("Model-based process control over OPC UA.")
for command in (
    demo.demo,
    init.init,
    run.run,
    check.check,
    accept.accept,
    browse.browse,
    analyze.analyze,
    steptest.steptest,
    identify.identify,
    tune.tune,
    export.export,
    report.report,
):
    app.command()(command)
app.add_typer(cert.app, name="cert")
app.add_typer(user.app, name="user")
