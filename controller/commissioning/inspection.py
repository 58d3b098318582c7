"""Everything that would stop a unit from running, found without writing anything."""

import asyncio
import time
from datetime import UTC, datetime
from pathlib import Path

from controller.analysis.sureness import to_test_again
from controller.commissioning.in_force import InForce
from controller.laws.base import Law
from controller.linear.open_directions import warning_of
from controller.opcua.pki import Pki, expiry_warning, out_of_date
from controller.plc.link.connection import Connection, all_bad
from controller.plc.link.link import Link
from controller.plc.link.redundancy import HEALTHY, degraded, read_health
from controller.plc.link.wire import Waits
from controller.plc.session import Session
from controller.plc.tags import Tag
from controller.service.operators import check_station_files
from controller.service.service import NO_HANDSHAKE
from controller.service.step_time import too_slow
from controller.signals.validation import Reading, Readings
from controller.station.users import read_users
from controller.support.errors import BadInput, LoopwrightError, UnsuitableLaw
from controller.tuning.margins import failure_at_rest
from controller.unit.design import Design
from controller.unit.handshake import PlcState
from controller.unit.inputs import Inputs
from controller.unit.outputs import Outputs
from controller.unit.setpoints import Setpoints

_ROUND_TRIPS = 9
_LAST_DATE = 2.0**33  # seconds since 1970
_POSITION_GAP = 0.1  # of the valve's range
_PATIENCE_S, _LOOK_EVERY_S = 5.0, 0.11


class Inspection:
    """Looks at the design when made, and at the PLC when asked."""

    def __init__(self, design: Design, state_dir: Path) -> None:
        self._design, self._settings, self._state_dir = design, design.settings, state_dir
        self.passed: list[str] = []
        self.warnings: list[str] = [] if design.settings.plc.handshake else [NO_HANDSHAKE]
        self.problems: list[str] = []
        self.tags: list[tuple[str, str, str | None, str | None, str | None]] = []
        self.bad_file = False
        self._in_force = InForce(design, state_dir)
        self.warnings += self._in_force.warnings
        self._inspect_laws()
        self._inspect_signs()
        self._link = self._inspect_files()

    def _inspect_laws(self) -> None:
        for name in self._settings.laws:
            try:
                self.warnings += self._design.review(
                    name, law := self._design.build_law(name, self._in_force.laws[name])
                )
                self._inspect_paths(name, law)
                response, names = law.structure.response, self._design.model.output_names
                if self._is_sound(name, law):
                    self.passed.append(f"law {name} suits the model")
                for output, margins in response.margins.items() if response and response.stable else ():
                    self.passed.append(f"law {name}, {names[output]}: {margins}")
                self.problems += too_slow(self._design, name)
            except BadInput as error:
                self.problems += str(error).splitlines()
                self.bad_file |= not isinstance(error, UnsuitableLaw)

    def _inspect_signs(self) -> None:
        """A law that allows for an open sign has given the finding and its cure, but the others are still at risk."""
        if warning := warning_of(self._design.model):
            cure = warning.partition("; ")[2]
            if (told := sum(it.endswith(cure) for it in self.warnings)) < len(self._settings.laws) or not told:
                self.warnings.append(f"model: {warning.removesuffix(f'; {cure}') if told else warning}")

    def _inspect_paths(self, name: str, law: Law) -> None:
        """Single loops rely on their own paths, and other laws on all that reach their measurements."""
        model, structure = self._design.model, law.structure
        if structure.multivariable or structure.estimated:
            sources = [*model.input_names, *self._settings.disturbances]
            used = {(source, model.output_names[output]) for source in sources for output in structure.needs}
        else:
            used = {(model.input_names[valve], model.output_names[output]) for output, valve in structure.pairs}
        if paths := ", ".join(" to ".join(path) for path in to_test_again(model) if path in used):
            self.warnings.append(f"laws.{name}: it relies on paths that `identify` said to test again: {paths}")

    def _is_sound(self, law: str, built: Law) -> bool:
        """A law that knows its own margins has warned of them already."""
        response = built.structure.response
        if response is None and (failure := failure_at_rest(built, self._design.plant)):
            self.problems.append(f"laws.{law}: it fails at the operating point: {failure}; mend that")
            return False
        unstable = not response.stable if response else self._in_force.is_unstable(law)
        if (retuned := ", ".join(self._in_force.retuned_keys(law))) and unstable is not False:
            finding = "is unstable on the model" if unstable else "could not be checked for stability"
            cure = "go back to the file's value, on the page or over OPC UA"
            (self.problems if unstable else self.warnings).append(
                f"law {law} {finding} with the stored {retuned}; {cure}"
            )
            return False
        if unstable and response is None:
            self.warnings.append(f"laws.{law}: it is unstable on the model; see `loopwright tune`")
        return response.sound if response else not unstable

    def _inspect_files(self) -> Link | None:
        station, pki = self._settings.station, Pki(self._settings.pki)
        try:
            check_station_files(self._settings)
            if station.anonymous != "operate" and all(it.role == "viewer" for it in read_users(station.users).values()):
                self.warnings.append("nobody may operate at the station; add an operator with `loopwright user add`")
            if pki.certificate_path.exists() and (warning := expiry_warning(own := pki.identity().certificate)):
                (self.problems if out_of_date(own) else self.warnings).append(f"{pki.certificate_path} {warning}")
        except BadInput as error:
            self.problems += str(error).splitlines()
        try:
            return Link(self._design)
        except BadInput as error:
            self.problems.append(f"plc: {error}")
            return None

    async def inspect_plc(self) -> None:
        if self._link is None:
            return
        self._link.memory.read_from(self._state_dir)
        endpoints = self._settings.plc.endpoints
        unfit = [why for endpoint in endpoints if (why := await self._inspect_server(self._link, endpoint))]
        # One half of a pair may be idle or off.
        (self.problems if len(unfit) == len(endpoints) else self.warnings).extend(unfit)
        self.problems, self.warnings = list(dict.fromkeys(self.problems)), list(dict.fromkeys(self.warnings))

    async def _inspect_server(self, link: Link, endpoint: str) -> str:
        """Why it cannot be used at all."""
        settings = self._settings.plc
        session = Session(settings, link.credentials, keep_rejected=False, endpoint=endpoint)
        try:
            await session.open()
            self.passed.append(f"connected to {endpoint} with security {settings.security}")
            health = await read_health(session, settings.min_service_level)
            if why := health.problem or await link.new_connection(session).find_dead_device():
                return why
            if health.level < HEALTHY and settings.min_service_level:
                self.warnings.append(degraded(session, health.level))
            self.problems += [f"{tag.key} = {tag.node}: {tag.problem}" for tag in await link.tags.resolve(session)]
            connection = link.new_connection(session, Waits(*(max(it, _PATIENCE_S) for it in link.waits)))
            found = await connection.survey()
            if differences := link.memory.differences(endpoint, found.identities):
                self.problems += [*differences[:-1], f"{differences[-1]}; {connection.cure_for_differences()}"]
            link.memory.remember(endpoint, found.identities)  # not on disk; for the other half of a pair
            self.warnings += await connection.attach(found)
            if why := all_bad(list((await self._poll(connection)).values())):
                return f"{endpoint}: {why}"
            await self._inspect_values(link, connection)
        except Exception as error:
            return str(error if isinstance(error, LoopwrightError) else session.explain(error))
        finally:
            await session.close()
        return ""

    async def _poll(self, connection: Connection) -> dict[str, Reading]:
        readings = connection.readings(await connection.wire.read())
        return {tag.key: reading for tag, reading in zip(connection.polled, readings)}

    async def _inspect_values(self, link: Link, connection: Connection) -> None:
        trips = []
        for _ in range(_ROUND_TRIPS):
            began = time.monotonic()
            values = await self._poll(connection)
            trips.append(time.monotonic() - began)
        self.tags = []
        self._judge_round_trip(sorted(trips)[_ROUND_TRIPS // 2], link.waits.timeout)
        for tag in link.tags.everything:
            value = values.get(tag.key)
            shown = f"{value:.6g} {tag.unit}".strip() if isinstance(value, float) else value and "bad"
            if tag.stamp and isinstance(value, float) and 0 < value < _LAST_DATE:
                shown = f"{datetime.fromtimestamp(value, UTC):%Y-%m-%d %H:%M:%S} UTC"
            self.tags.append((tag.key, tag.node, tag.kind and tag.kind.name, tag.access or None, shown))
        self._judge_values(link, values)
        await self._judge_handshake(link, connection, values)

    def _judge_round_trip(self, trip: float, allowed: float) -> None:
        sample_time = self._settings.sample_time
        finding = f"a Read takes {trip * 1000:.1f} ms, so a cycle needs {2 * trip / sample_time:.0%} of the sample time"
        if 2 * trip > sample_time or trip > allowed:
            self.problems.append(f"{finding}; lengthen {'sample_time' if 2 * trip > sample_time else 'plc.timeout'}")
        else:
            (self.warnings if 4 * trip > sample_time else self.passed).append(finding)

    def _judge_values(self, link: Link, values: dict[str, Reading]) -> None:
        """By the unit's own checks, so that this says what `run` would."""
        tags, inputs, setpoints = link.tags, Inputs(self._design), Setpoints(self._design)

        def value(tag: Tag) -> Reading:
            return values.get(tag.key, "it cannot be read")

        signals = {name: value(tag) for name, tag in tags.signals.items()}
        positions = {name: value(tag) for name, tag in tags.positions.items()}
        readings = Readings(signals, [value(tag) for tag in tags.readbacks], positions=positions)
        outputs = Outputs(self._design)
        outputs.take(readings.valves, 1)
        inputs.take(readings, outputs.applied, setpoints.values, 1)
        self._judge_positions(link, inputs, outputs)
        for name, tag in tags.local.items():
            if isinstance(local := value(tag), str):
                self.warnings += [] if tag.problem else [f"{tag.key} is bad, so a change to local is not seen: {local}"]
            elif local:
                self.warnings.append(f"{tag.key} says that {name} is in local, so it will be out of service")
        for key, tag in tags.others.items():
            if isinstance(other := value(tag), str):
                self.warnings += [] if tag.problem else [f"{key} is bad, so a change of it is not seen: {other}"]
            elif tag.flag and other:
                self.warnings.append(f"{key} is true, so no law will move that valve that way; check its sense")
        setpoints.take({name: value(tag) for name, tag in tags.setpoints.items()}, self._settings.law)
        named = tags.signals | {f"{name}.Setpoint": tag for name, tag in tags.setpoints.items()}
        for name, why in (inputs.bad | setpoints.bad).items():
            if name in named and not named[name].problem:
                self.problems.append(f"{named[name].key} is bad: {why}; check the instrument, and raw_range and range")
        for valve, command, readback in zip(outputs.valves, tags.commands, tags.readbacks):
            if valve.problem and not readback.problem:
                self.problems.append(f"valve {valve.name} {valve.problem}")
            elif not valve.problem and valve.outside_limits():
                self.problems.append(
                    f"valve {valve.name} stands at {valve.applied:.5g}, outside its limits; check raw_range"
                )
            if (
                not command.problem
                and command.whole
                and (counts := command.raw_limits[1] - command.raw_limits[0]) < 100
            ):
                self.warnings.append(f"{command.key} has only {counts:g} steps; check raw_range, or use a REAL tag")

    def _judge_positions(self, link: Link, inputs: Inputs, outputs: Outputs) -> None:
        """The unit runs without them, so these are warnings."""
        for (index, position), tag in zip(inputs.positions.items(), link.tags.positions.values()):
            valve, cure = outputs.valves[index], "check the valve, and position_raw_range"
            if position.reading is None:
                self.warnings += [] if tag.problem else [f"{tag.key} is bad: {position.problem}; {cure}"]
            elif valve.readback is not None:
                if abs(position.reading - valve.readback) > _POSITION_GAP * self._design.model.input_spans[index]:
                    gap = f"{position.reading:.4g}, and the valve is sent {valve.readback:.4g}"
                    self.warnings.append(f"{tag.key} reads {gap}; {cure}")

    async def _judge_handshake(self, link: Link, connection: Connection, first: dict[str, Reading]) -> None:
        handshake = self._settings.plc.handshake
        if handshake is None or any(tag.problem for tag in link.tags.handshake):
            return
        _, heartbeat, state, plc_heartbeat = (tag.key for tag in link.tags.handshake)
        now, changes, began = first, list[float](), time.monotonic()
        while len(changes) < 2 and time.monotonic() < (changes or [began])[-1] + min(handshake.timeout, _PATIENCE_S):
            await asyncio.sleep(_LOOK_EVERY_S)
            before, now = now, await self._poll(connection)
            changes += [time.monotonic()] * (now[plc_heartbeat] != before[plc_heartbeat])
        if not changes:
            self.problems.append(f"{plc_heartbeat} stands still; check that the PLC runs the handshake's block")
        else:
            self._judge_refresh(plc_heartbeat, time.monotonic() - changes[0], handshake.timeout)
        if now[heartbeat] != first[heartbeat] or now[state] == PlcState.GRANTED:
            self.warnings.append("a controller is using this channel now")
        elif now[state] in (PlcState.HELD_BY_OTHER, PlcState.NOT_PERMITTED):
            self.warnings.append("the other channel holds the valves" if now[state] == 2 else "the PLC's Permit is off")
        elif now[state] not in list(PlcState):
            self.problems.append(f"{state} reads {now[state]}, which is no state of the handshake; check the tag")

    def _judge_refresh(self, key: str, refresh: float, timeout: float) -> None:
        """A write takes one refresh to reach the PLC, and its effect another to come back."""
        if refresh > max(2 * self._settings.sample_time, 5 * _LOOK_EVERY_S):
            finding = f"{key} changes only every {refresh:.2g} s, as behind a gateway's cache"
            if 3 * refresh > timeout:
                self.warnings.append(f"{finding}; poll faster there, or make the handshake's timeout three times that")
            self.warnings.append(f"{finding}; count that in the delay of each valve and measurement")
