"""No command replaces a file of another kind, and each still writes over its own."""

import gzip
import os
import shutil
import stat
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest

from controller.station.history.database import Reader
from controller.support.errors import BadInput
from controller.support.outputs import open_output
from controller.support.report import PAGE, Page
from tests.support import CONFIG, ROOT, command, invoke

SHORT = "controller.toml plant.toml --law pid --set-plant duration=2s"
IDENTIFY = "loopwright identify steps.csv --inputs u --outputs y"
STEPTEST = "loopwright steptest shower/controller.toml --step hot=4:6 --band F=0:24 --band T=10:60 -o"
# Each command up to the name of its file, the kind that it writes, and the long work that a refusal must come before.
WRITERS = {
    "report": ("loopwright report controller.toml --state-dir state -o", "page", "controller.reporting.figures.review"),
    "export": ("loopwright export controller.toml --state-dir state -o", "export", "csv.writer"),
    "events": ("loopwright export controller.toml --state-dir state --events -o", "export", "csv.writer"),
    "trial": (f"plant-sim trial {SHORT} --report", "page", "plant_sim.trial.run_trial"),
    "samples": (f"plant-sim trial {SHORT} --csv", "samples", "plant_sim.trial.run_trial"),
    "sweep": (f"plant-sim sweep {SHORT} --trials 2 --jobs 1 --report", "page", "plant_sim.sweep.run_sweep"),
    "model": (f"{IDENTIFY} -o", "model", "controller.records.setpoints.read_with_setpoints"),
    "fit": (f"{IDENTIFY} --report", "page", "controller.records.setpoints.read_with_setpoints"),
    "steptest": (STEPTEST, "record", "controller.steptest.station.Station"),
}


@pytest.fixture
def site(tmp_path, monkeypatch):
    """A unit's folder, as the second release left it."""
    released = ROOT / "tests/released/v2"
    shutil.copytree(released, tmp_path, dirs_exist_ok=True)
    shutil.copytree(CONFIG / "shower", tmp_path / "shower")
    monkeypatch.chdir(tmp_path)
    Path("state").mkdir()
    shutil.copy("history.sqlite", "state")
    rows, level = ["time,u,y"], 0.0
    for second in range(200):
        rows.append(f"{second},{(valve := second // 40 % 2)},{level:.3f}")
        level += (2 * valve - level) / 8
    Path("steps.csv").write_text("\n".join(rows))
    return tmp_path


def run(writer, *more):
    return invoke(*WRITERS[writer][0].split(), *more)


def contents():
    return {path: path.read_bytes() for path in Path().rglob("*") if path.is_file() and path.parent.name != "state"}


def files_of_each_kind():
    Page("Earlier").write(Path("page"))
    texts = {
        "export": gzip.decompress(Path("samples.csv.gz").read_bytes()),
        "samples": b"law,time_s,C\r\npid,0.0,0.15\r\n",
        "historian": b"time,C.PV,Mode.Actual\n2026-03-01 08:00:00,0.15,2\n",
        "homepage": b'<!doctype html><html lang="en"><meta charset="utf-8"><title>Ours</title>',
        "key": b"-----BEGIN PRIVATE KEY-----\nAAAA\n-----END PRIVATE KEY-----\n",
        "notes": "Caf\xe9".encode("utf-16"),
    }
    for name, text in texts.items():
        Path(name).write_bytes(text)
    others = "users.toml", "controller.toml", "plant.toml", "history.sqlite", "changes.json", "steps.csv"
    return {name: name for name in (*texts, "page", *others)} | {"model": "model.toml"}


@pytest.mark.parametrize("writer", WRITERS)
def test_a_file_of_another_kind_is_refused_before_the_work_whatever_its_name(site, writer, monkeypatch):
    _, own, work = WRITERS[writer]
    monkeypatch.setattr(work, lambda *_: pytest.fail("the work began"))
    suffix = ".toml" if own == "model" else ".html"
    names = [Path(shutil.copy(it, f"a-{kind}{suffix}")) for kind, it in files_of_each_kind().items() if kind != own]
    names += [link := Path(f"link{suffix}"), twin := Path(f"twin{suffix}")]
    link.symlink_to("users.toml")
    twin.hardlink_to("users.toml")
    before = contents()
    for name in names:
        with pytest.raises(BadInput, match=rf"^{name}: it exists already, and is not .*; give -\S+ another name"):
            run(writer, name)
    assert contents() == before


@pytest.mark.parametrize("writer", [it for it in WRITERS if it != "steptest"])
def test_an_empty_file_and_the_commands_own_are_written_over_and_a_pipe_is_written_to(site, writer):
    path, link, pipe = Path("out.htm" if writer == "fit" else "out.any"), Path("link.htm"), Path("pipe")
    path.touch(0o640)
    link.symlink_to(path)
    run(writer, path)
    whole = path.read_bytes()
    path.write_bytes(whole + b"\n# more")
    run(writer, link)
    assert (path.read_bytes(), stat.S_IMODE(path.stat().st_mode), link.is_symlink()) == (whole, 0o640, True)
    os.mkfifo(pipe)
    before = contents()
    with ThreadPoolExecutor() as pool:
        heard = pool.submit(pipe.read_bytes)
        with pipe.open("wb"):  # so that the reader ends even if the command fails
            run(writer, pipe)
    assert heard.result() == whole and pipe.is_fifo() and contents() == before


def test_the_refusal_is_one_line_with_exit_code_2(site):
    done = command(*WRITERS["report"][0].split(), "users.toml")
    assert (done.returncode, done.stderr) == (
        2,
        "error: users.toml: it exists already, and is not a page that Loopwright wrote; "
        "give -o another name, or move it away\n",
    )


def test_standard_output_may_be_a_file_that_the_shell_appends_to(site):
    Path("log").write_bytes(b"earlier\n")
    with open("log", "ab") as log:
        words = WRITERS["events"][0].split()[1:]
        subprocess.run([sys.executable, "-m", "controller", *words, "/dev/stdout"], stdout=log, check=True)
    assert Path("log").read_text("utf-8") == "earlier\n" + Path("events.csv").read_text("utf-8-sig")


def test_the_null_device_takes_several_outputs(site):
    assert run("samples", os.devnull, "--report", os.devnull).exit_code == 0


def test_names_that_cannot_serve_are_refused(site):
    Path("state/lock").touch()
    Path("circle").symlink_to("circle")
    Path("astray").symlink_to("nowhere/file")
    Path("fitted.html").write_text("<p>My notes on the fit")
    for writer, names, complaint in (
        ("samples", ["both", "--report", "./both"], "also the file for --csv"),
        ("export", ["state/lock"], "one of the input files"),
        ("model", ["fitted.toml"], r"fitted\.html: it exists already.* give --report another name"),
        ("model", ["."], "cannot be written"),
        *(("report", [it], "cannot be written") for it in ("state", "circle", "astray", "users.toml/page", "x" * 300)),
    ):
        with pytest.raises(BadInput, match=complaint):
            run(writer, *names)


@pytest.mark.parametrize("has_second_name", [False, True])
@pytest.mark.parametrize("failure", [KeyboardInterrupt(), OSError(28, "No space left on device")])
def test_a_failed_export_leaves_the_earlier_one_whole(site, monkeypatch, failure, has_second_name):
    def break_off(*_):
        yield 0.0, 1.0
        raise failure

    run("events", "out.csv")
    if has_second_name:
        Path("twin.csv").hardlink_to("out.csv")
    before = contents()
    with monkeypatch.context() as patch:
        patch.setattr(Reader, "samples_as_recorded", break_off)
        try:
            assert run("export", "out.csv").exit_code == 130
        except BadInput as error:
            assert "No space left" in str(error)
    assert contents() == before
    run("export", "out.csv")
    assert Path("twin.csv" if has_second_name else "out.csv").read_text().startswith("time,C.PV")


def test_a_file_that_came_during_the_work_is_not_replaced(site):
    with pytest.raises(BadInput, match="exists already"), open_output(Path("users.toml"), PAGE):
        pass


def test_a_private_key_is_replaced_only_when_asked_and_only_if_it_is_one(site):
    create, key = ("loopwright", "cert", "create", "controller.toml"), Path("pki/own/private_key.pem")
    invoke(*create)
    first = key.read_bytes()
    key.with_name("certificate.der").unlink()
    with pytest.raises(BadInput, match=r"private_key\.pem: it exists already; add --replace"):
        invoke(*create)
    invoke(*create, "--replace")
    assert key.read_bytes() != first
    key.unlink()
    key.symlink_to(site / "users.toml")
    with pytest.raises(BadInput, match="is not a private key"):
        invoke(*create, "--replace")


def test_the_commands_that_rewrite_what_they_read_refuse_another_kind(site, monkeypatch):
    before = contents()
    with pytest.raises(BadInput, match=r"model\.toml"):
        invoke("loopwright", "tune", "model.toml", "--write")
    monkeypatch.setenv("LOOPWRIGHT__station__users", "plant.toml")
    with pytest.raises(BadInput, match=r"plant\.toml"):
        invoke("loopwright", "user", "add", "controller.toml", "ann", "--role", "viewer", input="long enough\n")
    assert contents() == before
