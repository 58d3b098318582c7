"""The simulator's tags in place of a real PLC's, so that the file which runs on site is the one that is tested."""

from collections.abc import Mapping
from typing import Any

from plant_sim.settings import PlcSettings

Table = dict[str, Any]
_OURS = "nsu=urn:plant-sim;"
_HANDSHAKE = {
    "request": "Handshake.Request",
    "heartbeat": "Handshake.Heartbeat",
    "state": "Handshake.State",
    "plc_heartbeat": "Handshake.PlcHeartbeat",
    "mode": "Handshake.Mode",
    "other_mode": "B.Handshake.Mode",
}
_SENSOR = {"node": "{}.PV", "setpoint_node": "{}.SP", "local": "{}.Local"}
_LAB = {"node": "{}.PV", "time_node": "{}.SampleTime"}
_VALVE = {
    "node": "{}.Command",
    "readback": "{}.Applied",
    "position": "{}.Position",
    "cannot_raise": "{}.CannotRaise",
    "cannot_lower": "{}.CannotLower",
    "local": "{}.Local",
}
TABLES = "measurements", "disturbances", "valves", "prices"


def _retag(table: Any, tags: Mapping[str, str], name: str = "", raw_range: tuple[float, float] | None = None) -> None:
    """One that names only the simulator's tags is left alone, as is one that the controller will refuse."""
    if not isinstance(table, dict) or all(str(table[key]).startswith(_OURS) for key in tags if key in table):
        return
    table |= {key: f"{_OURS}s={tag.format(name)}" for key, tag in tags.items() if key in table}
    for key in ("raw_range", "range", "position_raw_range"):
        table.pop(key, None)
    if raw_range:
        table["raw_range"] = raw_range


def retag(tree: Table, plc: PlcSettings) -> None:
    """Changes the tables of a controller.toml, matching signals by name."""
    counts = plc.raw_range if plc.tag_type == "int16" else None
    percent = (0.0, 100.0) if plc.valves_in_percent else None
    _retag(tree["plc"].get("handshake"), _HANDSHAKE)
    kinds = (_SENSOR, counts), (_SENSOR, counts), (_VALVE, counts or percent), ({"node": "Prices.{}"}, None)
    for key, (tags, raw_range) in zip(TABLES, kinds):
        for name, table in tree[key].items() if isinstance(tree.get(key), dict) else ():
            _retag(table, tags, name, raw_range)
            if isinstance(table, dict):
                _retag(table.get("lab"), _LAB, name)
