"""A controller.toml and a plant.toml for a bare model, as `init` and `identify` write them."""

import json
import tomllib
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import tomlkit

from controller.analysis.advice import advise, advised_law
from controller.analysis.operability import Operability
from controller.analysis.pairing import split_range
from controller.analysis.timing import choose_timing
from controller.commissioning.drafted_noise import noise_mark
from controller.commissioning.drafted_plant import sealed
from controller.commissioning.first_scenario import first_scenario
from controller.commissioning.tuning_text import law_table
from controller.linear.fitted_gains import fitted_gains
from controller.linear.open_directions import open_directions
from controller.model.batch import is_batch
from controller.model.process import Model
from controller.model.stepping import SampledPlant
from controller.settings.controller import ControllerFile
from controller.settings.files import validate
from controller.support.errors import BadInput
from controller.support.wording import significant
from controller.tuning.filling import HIGHEST_PEAK
from controller.tuning.rules import DIGITS
from controller.tuning.search import tune
from controller.unit.design import make_design

_TAG = "nsu=urn:plant-sim;s="
_NOISE = 0.001  # of the range
_DEMO_CYCLES_PER_SECOND = 10


def entry(key: str, /, **fields: Any) -> str:
    pairs = (f"{_dotted(name)} = {json.dumps(value, ensure_ascii=False)}" for name, value in fields.items())
    return f"{_dotted(key)} = {{ {', '.join(pairs)} }}\n"


def _dotted(key: str) -> str:
    return ".".join(tomlkit.key(part).as_string() for part in key.split("."))


def _duration(seconds: float) -> str:
    size, unit = next(((size, unit) for size, unit in ((3600, "h"), (60, "min")) if seconds % size == 0), (1, "s"))
    return f"{seconds / size:.10g} {unit}"


class Starter:
    """A model that was fitted to a record comes with its `noise` and sample time, and has its valves' lags.

    Its disturbances were in the record, so they are measured. If a controller is `wired` already, the simulated PLC
    takes its sample time and timeout.
    """

    def __init__(
        self,
        model: Model,
        model_name: str,
        noise: Mapping[str, float] | None = None,
        fitted_sample: float = 0.0,
        percent_tags: bool = True,
        wired: ControllerFile | None = None,
    ) -> None:
        found = Operability(model, {})
        law = advised_law(found)
        if found.point is None or law is None:
            raise BadInput(advise(found)[0])
        self._model, self._point, self.law = model, found.point, law
        self._model_name = json.dumps(model_name, ensure_ascii=False)
        self._sample_time, self._settling_time = choose_timing(found, fitted_sample)
        if wired:
            self._sample_time = wired.sample_time
        handshake = wired.plc.handshake if wired else None
        self._timeout = _duration(handshake.timeout if handshake else max(10 * self._sample_time, 1))
        self._lag = {} if fitted_sample else {"lag": _duration(self._sample_time)}
        guesses = {name: significant(_NOISE * span, 2) for name, span in zip(model.output_names, model.output_spans)}
        self._noise = {name: (noise or guesses)[name] for name in model.controlled_names or model.output_names}
        self._scaling = {"raw_range": [0, 100]} if percent_tags else {}
        self._measured_loads = model.disturbance_names if fitted_sample else []

    def controller_text(self) -> str:
        """Raises if the advised law cannot be built."""
        settings = validate(ControllerFile, tomllib.loads(self._controller("", "")))
        design = make_design(Path("controller.toml"), settings, self._model)
        design.build_law(self.law)
        try:
            table = tomlkit.dumps({"laws": {"pid": _fallback(design.plant)}})
        except BadInput as error:
            why = " ".join(str(error).split())
            return self._controller(f"# No fallback_law, so a stop hands the valves to the PLC. No PID: {why}.\n", "")
        return self._controller('fallback_law = "pid"  # takes over if the supervisor stops that law\n', f"\n{table}")

    def _controller(self, fallback_key: str, fallback_table: str) -> str:
        measurements = "".join(
            entry(name, node=f"{_TAG}{name}.PV", noise=noise, **self._limits(name))
            for name, noise in self._noise.items()
        )
        valves = "".join(
            entry(name, node=f"{_TAG}{name}.Command", readback=f"{_TAG}{name}.Applied", **self._scaling, **self._lag)
            for name in self._model.input_names
        )
        loads = "".join(entry(name, node=f"{_TAG}{name}.PV") for name in self._measured_loads)
        loads = f"\n[disturbances]  # measured, and fed forward\n{loads}" * bool(loads)
        return f'''# Wired to the simulator. For a real PLC, change the endpoint, security, tags and raw_range.
version = 1
name = "U1"
model = {self._model_name}
sample_time = "{_duration(self._sample_time)}"  # from the plant's quickest response
law = "{self.law}"  # as `loopwright analyze` advises
{fallback_key}
[plc]
endpoint = "opc.tcp://127.0.0.1:4841"
security = "none"

[plc.handshake]  # the PLC takes the valves back if the heartbeat stands still for the timeout
request = "{_TAG}Handshake.Request"
heartbeat = "{_TAG}Handshake.Heartbeat"
state = "{_TAG}Handshake.State"
plc_heartbeat = "{_TAG}Handshake.PlcHeartbeat"
timeout = "{self._timeout}"

[station]
anonymous = "operate"  # no login; give operators accounts before a real plant
http = "127.0.0.1:8080"

[measurements]  # noise is a standard deviation; add each sensor's delay, and any low_limit or high_limit
{noise_mark(self._noise)}{measurements}
[valves]  # raw_range is what the tag holds at the two ends of the input's range; without it, no scaling
{valves}{loads}{self._start("the estimate")}
[laws.{self.law}]  # it sizes itself from the model; speed = 0.5 is calmer
type = "{self.law}"
{fallback_table}'''

    def _start(self, what: str) -> str:
        model = self._model
        states = "".join(f"{_dotted(name)} = {state.nominal!r}\n" for name, state in model.file.states.items())
        heading = f"\n[start]  # a batch never rests, so {what} begins at these states\n"
        return heading + states if is_batch(model) else ""

    def _limits(self, name: str) -> dict[str, float]:
        """With no setpoint at all, limits are what the law works for: half way to each end of the range."""
        if self._model.controlled:
            return {}
        rest = self._point.outputs[self._model.output_names.index(name)]
        ends = zip(("low_limit", "high_limit"), self._model.file.outputs[name].range)
        return {key: significant((rest + end) / 2) for key, end in ends}

    def plant_text(self) -> str:
        changes, hold = first_scenario(self._model, self._point), self._settling_time
        text = f'''# The model as a simulated plant, with steps and loads that the valves have room to answer.
version = 1
model = {self._model_name}  # name a changed copy to try the law on a plant that differs
scan_time = "{_duration(self._sample_time / 2)}"  # of the simulated PLC
handshake_timeout = "{self._timeout}"
duration = "{_duration(hold * len(changes) + hold / 10)}"  # of a trial
demo_speed = {max(self._sample_time * _DEMO_CYCLES_PER_SECOND, 1):g}  # plant seconds per second in `loopwright demo`
{self._start("it")}
[sensors]  # each also takes a delay, a bias and a quantisation
'''
        text += "".join(entry(name, noise=noise) for name, noise in self._noise.items())
        text += "\n[valves]  # each takes a lag, a delay, a max_rate and stiction; one that is not listed is ideal\n"
        text += "".join(entry(name, **self._lag) for name in self._model.input_names if self._lag)
        text += "" if self._scaling else "\n[plc]\nvalves_in_percent = false\n"
        for number, change in enumerate(changes):
            text += f'\n[[events]]  # {change.remark}\nat = "{_duration(hold * number + hold / 10)}"\n'
            text += "".join(f"{_dotted(key)} = {value}\n" for key, value in change.keys.items())
        return sealed(text)


def _fallback(plant: SampledPlant) -> Any:
    """PID loops with their figures written out. Raises if none has margins to spare."""
    if open_directions(fitted_gains(plant.model), plant.model.controlled):
        raise BadInput("the data leave a sign of the gains open, so its loops might be paired backwards")
    model, split = plant.model, split_range(plant.model, plant.point)
    given = {"loops": {model.controlled_names[0]: {"valve": split.valve}}} if split else {}
    tuned = tune("pid", plant, given=given)
    if tuned.peak > HIGHEST_PEAK or tuned.rings:
        raise BadInput(f"the best that was found rings or has thin margins (peak sensitivity {tuned.peak:.3g})")
    if split:
        (loop,) = tuned.table["loops"].values()
        del loop["valve"]
        loop |= {"split": split.ends, "gain": significant(loop["gain"] / split.valve_per_output, DIGITS)}
    return law_table(tuned, plant, 1.0)
