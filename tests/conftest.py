import os
import shutil
import subprocess
import sys
import tempfile

import pytest
from hypothesis import settings

from tests.support import CFSTR, ROOT

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")


@pytest.fixture
def folder(tmp_path):
    """A copy of the cfstr example."""
    for path in CFSTR.glob("*.toml"):
        shutil.copy(path, tmp_path)
    return tmp_path


@pytest.fixture(scope="session")
def built_example(tmp_path_factory):
    folder = shutil.copytree(ROOT / "examples/own-plant", tmp_path_factory.mktemp("built") / "tank")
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
