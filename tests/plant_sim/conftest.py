import shutil
import subprocess
import sys
import tempfile

import pytest

from tests.support import ROOT

EXAMPLE = ROOT / "examples/own-plant"


@pytest.fixture(scope="session")
def built_example(tmp_path_factory):
    folder = shutil.copytree(EXAMPLE, tmp_path_factory.mktemp("built") / "tank")
    subprocess.run([sys.executable, "-m", "pythonfmu", "build", "-f", "tank_fmu.py"], cwd=folder, check=True)
    return folder


@pytest.fixture
def tank(built_example, tmp_path, monkeypatch):
    """A copy of examples/own-plant with its FMU. No unpacked FMU may be left behind."""
    (temporary := tmp_path / "temporary").mkdir()
    monkeypatch.setattr(tempfile, "tempdir", str(temporary))
    monkeypatch.setenv("TMPDIR", str(temporary))
    yield shutil.copytree(built_example, tmp_path / "tank")
    assert not list(temporary.glob("loopwright-fmu-*"))
