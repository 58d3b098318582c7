import logging
import os

logging.getLogger("asyncua").setLevel(logging.CRITICAL + 1)


def pytest_collection_modifyitems(items):
    """Pointed at running services, as by the compose file's `hil` profile, only the tests that use them are run."""
    if "HIL_STATION" in os.environ:
        items[:] = [item for item in items if "deployed" in item.fixturenames]
