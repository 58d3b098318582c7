"""Windows, as far as hiding what it lacks can show it."""

import json
import os
import re
import shutil
import subprocess
import sys

import pytest

from controller.settings.controller import ControllerFile
from controller.settings.files import load
from controller.station.users import Users
from controller.support import system
from controller.support.errors import BadInput
from plant_sim.settings import PlantFile
from tests.hil.harness import free_endpoint
from tests.support import CONFIG, ROOT

# Files default to ASCII, and the console has a Western code page.
NO_UTF8 = {"LC_ALL": "C", "PYTHONCOERCECLOCALE": "0", "PYTHONUTF8": "0", "PYTHONIOENCODING": "cp1252"}


def start(folder, commands, **variables):
    return subprocess.Popen(
        [sys.executable, "-P", ROOT / "tests/peers/like_windows.py", *(json.dumps(it.split()) for it in commands)],
        cwd=folder,
        env=os.environ | NO_UTF8 | {"PYTHONPATH": str(ROOT)} | variables,
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
    )


def outcomes(process, commands, typed=b""):
    """Each command's exit code and what it printed."""
    text = process.communicate(typed)[0].decode(errors="replace")
    assert process.returncode == 0, text[-3000:]
    parts = re.split(r"\nexit (.*)\n", text)
    return dict(zip(commands, zip(parts[1::2], parts[::2]), strict=True))


def failures(found):
    return {command: text for command, (code, text) in found.items() if code != "0"}


def test_the_commands_that_read_fit_or_simulate_need_no_posix(tmp_path):
    shutil.copytree(CONFIG / "shower", tmp_path, dirs_exist_ok=True)
    model = tmp_path / "model.toml"
    model.write_text(re.sub(r'unit = ".*?"', 'unit = "Δ温"', model.read_text()))
    short = "--law pid --set-plant duration=60s"
    services = ["loopwright run controller.toml", "loopwright demo"]
    endpoint = free_endpoint()
    commands = [
        "loopwright --help",
        "plant-sim --help",
        "import",
        "loopwright init cfstr copy",
        "loopwright init model.toml new",
        "loopwright analyze model.toml",
        "loopwright tune controller.toml --law pid --write",
        "loopwright steptest controller.toml --step hot=5.5:6.5 --band F=8:12 --band T=35:43 --dry-run",
        "loopwright cert create controller.toml",
        "loopwright cert create controller.toml --replace",
        "loopwright cert list controller.toml",
        "loopwright user add controller.toml anna --role viewer",
        "loopwright user list controller.toml",
        f"plant-sim trial controller.toml plant.toml {short} --csv trial.csv --report page.html",
        f"plant-sim sweep controller.toml plant.toml {short} --trials 2 --jobs 1 --report page.html",
        "loopwright identify record.csv --inputs u --outputs y -o fitted.toml",
        "loopwright check controller.toml",
        f"loopwright browse {endpoint}",
        *services,
    ]
    level, rows = 0.0, ["time,u,y"]
    for second in range(120):
        rows.append(f"{second},{(valve := second // 20 % 2)},{level + second * 7 % 5 / 1000:.4f}")
        level += 0.25 * (valve - level)
    (tmp_path / "record.csv").write_text("\n".join(rows))
    serve = ["plant-sim serve plant.toml --child-log-level 20"]
    with start(tmp_path, serve, PLANT_SIM__endpoint=endpoint) as plant:
        assert any(b"listening" in line for line in plant.stdout)
        with start(tmp_path, commands, LOOPWRIGHT__plc__endpoint=endpoint) as process:
            found = outcomes(process, commands, "\ufeffpässwörd\r\n".encode())
        assert not failures(outcomes(plant, serve))  # its standard input has closed
    for command in services:
        code, text = found.pop(command)
        assert code == "1" and re.fullmatch(r"error: [^.\n]* WSL or in Docker\n", text)
    assert not failures(found)
    assert r"\u0394\u6e29" in "".join(text for _, text in found.values())
    assert "Δ温" in (tmp_path / "page.html").read_text()
    assert list(tmp_path.glob("controller.old-*.toml"))
    assert Users(tmp_path / "users.toml", "none").log_in("anna", "pässwörd")


def test_the_history_is_read_without_posix(tmp_path):
    shutil.copytree(ROOT / "tests/released/v2", tmp_path, dirs_exist_ok=True)
    commands = [
        "loopwright export controller.toml --state-dir . --events",
        "loopwright report controller.toml --state-dir . -o report.html",
    ]
    with start(tmp_path, commands) as process:
        found = outcomes(process, commands)
    assert not failures(found)
    assert found[commands[0]][1] == (tmp_path / "events.csv").read_bytes().decode("utf-8-sig")


def test_a_path_is_quoted_for_the_shell(monkeypatch):
    assert system.command_line("my plant/a.toml") == "'my plant/a.toml'"
    monkeypatch.setattr(system, "IS_POSIX", False)
    assert system.command_line(r"my plant\a.toml", r"new\b.toml") == r'"my plant\a.toml" new\b.toml'


@pytest.fixture
def folder(tmp_path):
    """A reactor whose outputs are C and Tout."""
    for name in ("controller.toml", "model.toml", "plant.toml"):
        (tmp_path / name).write_text(re.sub(r"\bT\b", "Tout", (CONFIG / "cfstr" / name).read_text()))
    return tmp_path


def test_variables_in_capitals_find_their_keys(folder, monkeypatch):
    for keys, text in {
        "PLC__USERNAME": "anna",
        "PLC__PASSWORD": "1234",
        "PLC__SECURITY": "sign_and_encrypt",
        "MEASUREMENTS__TOUT__DELAY": "3 s",
        "OPERATING_POINT__CI": "6.4",  # only the model has this name
    }.items():
        monkeypatch.setenv(f"LOOPWRIGHT__{keys}", text)
    settings = load(ControllerFile, folder / "controller.toml", "LOOPWRIGHT")
    assert settings.plc.password.get_secret_value() == "1234"
    assert settings.measurements["Tout"].delay == 3 and settings.operating_point["Ci"] == 6.4


def test_capitals_reach_into_lists_and_tell_a_key_from_a_signal_of_that_name(folder, monkeypatch):
    (folder / "model.toml").write_text("[disturbances.Bias]\n")
    monkeypatch.setenv("PLANT_SIM__SENSORS__TOUT__BIAS", "1")
    monkeypatch.setenv("PLANT_SIM__EVENTS__2__SET__BIAS", "2")
    settings = load(PlantFile, folder / "plant.toml", "PLANT_SIM")
    assert settings.sensors["Tout"].bias == 1 and settings.events[2].set["Bias"] == 2


def test_capitals_that_fit_two_names_are_refused(folder, monkeypatch):
    with (folder / "plant.toml").open("a") as file:
        file.write("[sensors.tout]\n")
    monkeypatch.setenv("PLANT_SIM__SENSORS__TOUT__NOISE", "1")
    with pytest.raises(BadInput, match=r"PLANT_SIM__SENSORS__TOUT__NOISE: TOUT may be Tout or tout; .* --set"):
        load(PlantFile, folder / "plant.toml", "PLANT_SIM")
