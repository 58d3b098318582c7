import os
import shutil

import pytest
from hypothesis import settings

from tests.support import CFSTR

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")


@pytest.fixture
def folder(tmp_path):
    """A copy of the cfstr example."""
    for path in CFSTR.glob("*.toml"):
        shutil.copy(path, tmp_path)
    return tmp_path
