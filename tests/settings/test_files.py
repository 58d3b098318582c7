import codecs
import socket
import subprocess
import sys

import pytest

from controller import load_design, load_model
from controller.support.errors import BadInput
from plant_sim import load_scenario
from tests.support import CASES, CFSTR, command, invoke

LOADERS = {
    "model.toml": lambda path: load_model(path).file,
    "controller.toml": lambda path: load_design(path).settings,
    "plant.toml": lambda path: load_scenario(path).settings,
}
SAVED_AS = {
    "byte-order mark": lambda text: codecs.BOM_UTF8 + text.encode(),
    "CRLF": lambda text: text.replace("\n", "\r\n").encode(),
    "CR": lambda text: text.replace("\n", "\r").encode(),
    "UTF-16": lambda text: text.replace("\n", "\r\n").encode("utf-16"),
    "UTF-16 big-endian, no mark": lambda text: text.encode("utf-16-be"),
    "Windows code page": lambda text: (text + "# Kühlwasser, °C\n").encode("cp1252", "replace"),
    "no-break spaces": lambda text: text.replace(" = ", "\u00a0= ").encode(),
}


@pytest.mark.parametrize("form", SAVED_AS)
@pytest.mark.parametrize("name", LOADERS)
def test_a_file_reads_the_same_however_it_was_saved(folder, name, form):
    clean = LOADERS[name](folder / name)
    (folder / name).write_bytes(SAVED_AS[form]((folder / name).read_text()))
    assert LOADERS[name](folder / name) == clean


@pytest.mark.parametrize("name", LOADERS)
def test_the_reference_formats_load_as_they_are(name):
    assert LOADERS[name](CASES / "formats" / name).version == 1


REACTION = '"activity * Ar * exp(-E / (R * T)) * C**order"'


@pytest.mark.parametrize(
    ("name", "old", "new", "told"),
    [
        ("controller.toml", "sample_time =", "sample_tme =", "sample_tme: unknown key; did you mean 'sample_time'"),
        (
            "controller.toml",
            '"100 ms"',
            "0.1",
            'sample_time: 0.1 has no unit; write it in quotes with one, such as "0.1 s"',
        ),
        ("controller.toml", "version = 1", "version = 2", "this release reads version 1"),
        ("controller.toml", "[measurements.T]", "[measurements.Tx]", "did you mean 'T'"),
        ("controller.toml", "rejection_gain = 13.3", "rejection_gain = -13.3", "write 13.3"),
        ("controller.toml", "gain = 57.3", "gain = nan", "finite number"),
        ("controller.toml", "gain = 57.3", "gain = 57,3", "decimals with a point"),
        ("controller.toml", 'timeout = "1 s"', 'timeout = "0.2 s"', "under three samples"),
        (
            "controller.toml",
            'kind = "one_way", shield = "T"',
            'kind = "simplified"',
            r'N12 is unstable.*\+0.025.*use . kind = "one_way", shield = "T"',
        ),
        ("model.toml", "(Ci - C)", "(Cin - C)", "states.C.rate: unknown name 'Cin'; did you mean .*'Ci'"),
        ("model.toml", REACTION, '"cooling * reaction"', "circular definition"),
        ("model.toml", REACTION, "\"__import__('os').getpid()\"", "not arithmetic"),
        ("model.toml", REACTION, '"C.real"', "not arithmetic"),
        ("model.toml", REACTION, '"C^2"', r"write \*\*"),
        ("model.toml", REACTION, '"' + "-" * 500 + 'C"', "nested more than 100"),
        ("model.toml", REACTION, '"' + "(" * 4000 + "C" + ")" * 4000 + '"', "nested more than 100"),
        (
            "model.toml",
            "[inputs.Q]",
            "".join(f'[states.x{n}]\nrate = "0"\nnominal = 0\n' for n in range(600)) + "[inputs.Q]",
            "limit of 600",
        ),
        ("model.toml", "# Exo", "#" * 1_000_001, "limit of 1 MB"),
        ("plant.toml", "Ci = 6.305", "Cj = 6.305", "events.2.set: there is no parameter or disturbance 'Cj'"),
    ],
    ids=lambda text: text[:25],
)
def test_a_mistake_names_the_file_the_key_and_the_cure(folder, name, old, new, told):
    text = (folder / name).read_text()
    assert old in text
    (folder / name).write_text(text.replace(old, new))
    with pytest.raises(BadInput, match=f"{name}: .*{told}"):
        invoke("plant-sim", "trial", folder / "controller.toml", folder / "plant.toml", "--set-plant", 'duration="1 s"')


def test_set_wins_over_the_environment_which_wins_over_the_file(monkeypatch):
    monkeypatch.setenv("LOOPWRIGHT__measurements__C__delay", "3 s")
    monkeypatch.setenv("LOOPWRIGHT__name", "R2")
    settings = load_design(CFSTR / "controller.toml", ["name=R3"]).settings
    assert (settings.measurements["C"].delay, settings.name) == (3.0, "R3")


def test_a_bad_file_exits_2_and_a_port_in_use_1_with_one_line_each(folder):
    missing = command("loopwright", "run", folder / "absent.toml")
    assert (missing.returncode, missing.stderr.count("\n")) == (2, 1)
    with socket.create_server(("127.0.0.1", 0)) as taken:
        endpoint = f"endpoint=opc.tcp://127.0.0.1:{taken.getsockname()[1]}"
        busy = command("plant-sim", "serve", folder / "plant.toml", "--set", endpoint)
    assert (busy.returncode, busy.stderr.count("\n")) == (1, 1)
    assert "is in use" in busy.stderr


def test_init_copies_an_example_and_never_overwrites(tmp_path):
    invoke("loopwright", "init", "cfstr", tmp_path / "mine")
    assert invoke("loopwright", "check", tmp_path / "mine/controller.toml", "--offline").exit_code == 0
    with pytest.raises(BadInput, match="exists already"):
        invoke("loopwright", "init", "cfstr", tmp_path / "mine")


@pytest.mark.parametrize("module", ["controller", "plant_sim"])
def test_help_imports_no_numeric_library(module):
    done = subprocess.run([sys.executable, "-X", "importtime", "-m", module, "--help"], capture_output=True, text=True)
    imported = {line.split("|")[-1].strip() for line in done.stderr.splitlines()}
    assert "typer" in imported
    assert not imported & {"numpy", "scipy", "casadi", "asyncua"}
