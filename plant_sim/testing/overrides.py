"""The `--set` assignments that confine a user's two files to one test."""

import json
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from controller.settings.fields import flag_duration
from controller.settings.files import read_tree, validate
from controller.support.errors import BadInput, within
from plant_sim.settings import ENV_PREFIX, PlcSettings
from plant_sim.testing.retagging import TABLES, retag

_PLC_LOGIN = "username", "password", "password_file", "user_certificate", "user_private_key", "server_certificate"
_STATION_DOORS = "bind", "http", "proxy", "tls_certificate", "tls_private_key", "security"
_PATIENT_REPLY_S, _PATIENT_HANDSHAKE_S = 10, 20  # of the clock
_PATIENT_SAMPLES = 10


def _toml(value: Any) -> str:
    if isinstance(value, Mapping):
        return "{" + ", ".join(f"{_toml(key)} = {_toml(it)}" for key, it in value.items()) + "}"
    if isinstance(value, list | tuple):
        return "[" + ", ".join(map(_toml, value)) + "]"
    return repr(value) if isinstance(value, float) else json.dumps(value, ensure_ascii=False, default=str)


def _table(tree: Mapping[str, Any], key: str, without: Sequence[str]) -> dict[str, Any]:
    table = tree.get(key, {})
    if not isinstance(table, dict):
        raise BadInput(f"{key}: it should be a table; write [{key}]")
    return {name: value for name, value in table.items() if name not in without}


class Overrides:
    """Ours come last and replace whole tables, so no address is left from the file, the environment or the test."""

    def __init__(self, controller: Path, own: Sequence[str], plant: Path, plants: Sequence[str]) -> None:
        self._own = own
        self._plants = ["events=[]", *plants]  # a scenario's clock would start before the controller does
        with within(plant):
            table = _table(read_tree(plant, ENV_PREFIX, self._plants), "plc", ())
            with within("plc"):
                simulated = validate(PlcSettings, table)
        with within(controller):
            tree = self._tree = read_tree(controller, "LOOPWRIGHT", own)
            tree |= {"plc": _table(tree, "plc", _PLC_LOGIN), "station": _table(tree, "station", _STATION_DOORS)}
            self._sample_time = flag_duration(tree.get("sample_time"), "sample_time")
        retag(tree, simulated)
        if tree["plc"].get("handshake") == "none":
            self._plants.insert(0, "plc.handshake=false")

    def be_patient(self, speed: float) -> None:
        timeout = f"{max(_PATIENT_HANDSHAKE_S * speed, _PATIENT_SAMPLES * self._sample_time):g} s"
        self._plants.append(f"handshake_timeout={timeout}")
        link = self._tree["plc"]
        link["timeout"] = f"{_PATIENT_REPLY_S} s"
        if isinstance(link.get("handshake"), dict):
            link["handshake"]["timeout"] = timeout

    def for_plant(self, plc: str) -> list[str]:
        return [*self._plants, f"endpoint={plc}", f"bind={plc.removeprefix('opc.tcp://')}"]

    def for_controller(self, plc: str, station: str, folder: Path) -> list[str]:
        doors = {"endpoint": station, "anonymous": "operate", "users": folder / "users.toml"}
        tables: dict[str, Any] = {key: self._tree[key] for key in TABLES if key in self._tree} | {
            "plc": self._tree["plc"] | {"endpoint": plc, "security": "none"},
            "station": self._tree["station"] | doors,
            "pki": folder / "pki",
            "realtime": {},
            "standby": False,
            "start_mode": "tracking",
        }
        # Those that the tables hold are left out: a password must not show in the list of processes.
        others = [it for it in self._own if it.partition("=")[0].strip().split(".")[0] not in tables]
        return [*others, *(f"{key}={_toml(value)}" for key, value in tables.items())]
