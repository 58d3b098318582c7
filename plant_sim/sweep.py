"""Many trials over ranges of the plant's parameters, sensors and valves."""

import contextlib
import dataclasses
import importlib.util
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import joblib
import numpy as np

from controller.model.process import Model
from controller.model.steady import SteadyState
from controller.settings.controller import ControllerFile
from controller.settings.model import ModelFile
from controller.support.errors import BadInput, LoopwrightError
from controller.unit.design import Design, make_design
from plant_sim.process.base import Source
from plant_sim.scenario import Scenario
from plant_sim.settings import PlantFile, ScenarioEvent, ValveSettings
from plant_sim.sweep_variables import Draw, Variables, valve_settings
from plant_sim.trial import run_trial

_STILL_SWINGING = 0.02  # of an output's range, over the last twentieth of a trial


class Case(NamedTuple):
    """All that a worker needs, so that it need not see our files, but for those of a user's own code."""

    paths: tuple[Path, Path]
    controller: ControllerFile
    model: ModelFile
    plant: PlantFile
    true_model: ModelFile
    point: SteadyState
    source: Source | None


def varied(scenario: Scenario, draw: Draw) -> Scenario:
    """A parameter takes its new value as the trial begins, with the plant at its usual steady state."""
    settings, model, factors = scenario.settings, scenario.model, draw.factors
    tables: dict[str, Any] = {"sensors": dict(settings.sensors), "valves": dict(settings.valves)}
    paths = [
        path.model_copy(update={"dead_time": path.dead_time * factors.get(f"paths.{number}.dead_time", 1.0)})
        for number, path in enumerate(model.file.paths)
    ]
    model = Model(model.file.model_copy(update={"paths": paths})) if paths else model
    for place, factor in factors.items():
        if place.startswith(("sensors.", "valves.")):
            table, name, key = place.split(".")
            instrument = tables[table][name]
            tables[table][name] = instrument.model_copy(update={key: getattr(instrument, key) * factor})
    for place, value in draw.values.items():
        _, name, figure = place.split(".")
        low, high = model.file.inputs[name].range
        valve = tables["valves"].get(name, ValveSettings())
        tables["valves"][name] = valve.model_copy(update=valve_settings(figure, value, high - low))
    nominal = {name: value for name, value in zip(model.value_names, scenario.point.values) if name in factors}
    start = ScenarioEvent.model_construct(at=0.0, set=nominal)
    events = [
        event.model_copy(update={"set": {name: value * factors.get(name, 1.0) for name, value in event.set.items()}})
        for event in (start, *settings.events)
    ]
    return dataclasses.replace(
        scenario, model=model, settings=settings.model_copy(update={**tables, "events": events, "seed": draw.seed})
    )


def _run_one(case: Case, law: str, draw: Draw) -> tuple[dict[str, Any], str]:
    """The trial's result, and why the user's process failed, if it did."""
    design = make_design(case.paths[0], case.controller, Model(case.model))
    scenario = Scenario(case.paths[1], case.plant, Model(case.true_model), case.point, case.source)
    trial = run_trial(design, varied(scenario, draw), law)
    spans = dict(zip(design.model.output_names, design.model.output_spans))
    last = slice(-max(len(trial.times) // 20, 2), None)
    calm = all(np.ptp(output[last]) < _STILL_SWINGING * spans[name] for name, output in trial.outputs.items())
    stable = calm and trial.ended_in_auto and not trial.diverged
    # The notes tell of a hand-back even if the unit was in Auto again by the end.
    stopped = bool(trial.notes) or trial.fell_back or trial.diverged or not trial.ended_in_auto
    result = {**draw._asdict(), "stable": stable, "stopped": stopped, "fell_back": trial.fell_back, **trial.scores()}
    return result, trial.process_failure


def _require_installed(client: Any, scheduler: str) -> None:
    """The scheduler needs it too, since it unpickles the tasks."""

    def installed() -> bool:  # nested, so that it is sent whole and not by a name that they may lack
        return importlib.util.find_spec("plant_sim") is not None

    found = {"the scheduler": client.run_on_scheduler(installed)}
    found |= {f"the worker {address}": answer for address, answer in client.run(installed).items()}
    if lacking := [who for who, answer in found.items() if not answer]:
        raise LoopwrightError(
            f"--scheduler {scheduler}: Loopwright is not installed on {', '.join(lacking[:5])}; "
            "install this version of it on the scheduler and on every worker"
        )


@contextlib.contextmanager
def _workers(scheduler: str | None, jobs: int | None) -> Iterator[Callable[[list[tuple[Any, ...]]], Iterator[Any]]]:
    if scheduler is None:
        parallel = joblib.Parallel(jobs or -1, return_as="generator")
        yield lambda tasks: parallel(joblib.delayed(_run_one)(*task) for task in tasks)
        return
    try:
        from distributed import Client
    except ImportError:
        raise BadInput("--scheduler needs Dask; install it with pip install distributed") from None
    try:
        client = Client(scheduler, timeout=10, set_as_default=False)
    except (OSError, ValueError):
        raise LoopwrightError(f"--scheduler {scheduler}: no Dask scheduler answers; check the address") from None
    with client:
        _require_installed(client, scheduler)
        yield lambda tasks: (job.result() for job in client.map(_run_one, *zip(*tasks), pure=False))


def run_sweep(
    design: Design,
    scenario: Scenario,
    laws: Sequence[str],
    variables: Variables,
    count: int,
    progress: Callable[[int], None] = lambda _: None,
    jobs: int | None = None,
    scheduler: str | None = None,
) -> dict[str, list[dict[str, Any]]]:
    """Each law meets the same plants, which depend on the scenario's seed alone."""
    controller = design.settings.model_copy(update={"plc": design.settings.plc.model_copy(update={"password": None})})
    files = controller, design.model.file, scenario.settings, scenario.model.file
    case = Case((design.path, scenario.path), *files, scenario.point, scenario.source)
    draws = [variables.draw(scenario.settings.seed + number) for number in range(count)]
    tasks = [(case, law, draw) for draw in draws for law in laws]
    results: dict[str, list[dict[str, Any]]] = {law: [] for law in laws}
    failures = []
    with _workers(scheduler, jobs) as run:
        for (result, failure), task in zip(run(tasks), tasks, strict=True):
            results[task[1]].append(result)
            failures.append(failure)
            progress(1)
    if failures and all(failures):  # some failures are results; these are a fault of the process
        raise LoopwrightError(f"every trial failed. The first: {failures[0]}")
    return results
