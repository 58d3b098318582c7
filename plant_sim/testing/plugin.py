"""The pytest plug-in. Every run of pytest loads it, so it imports nothing of ours until the fixture is used."""

from collections.abc import Iterator
from typing import TYPE_CHECKING

import pytest

if TYPE_CHECKING:
    from plant_sim.testing.bench import Bench


@pytest.fixture
def loopwright(request: pytest.FixtureRequest) -> Iterator["Bench"]:
    """Starts a simulator and a controller with `.start()`, or drives a running pair with `.connect()`."""
    from plant_sim.testing.bench import Bench

    with Bench(request.path.parent) as bench:
        yield bench
