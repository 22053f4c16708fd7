import signal

import pytest
from hypothesis import settings
from support import REFERENCE

settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")

# A shell starts a background job with SIGINT ignored, and some tests send it.
signal.signal(signal.SIGINT, signal.default_int_handler)

# The folders whose tests start Ray most often.
SLOWEST_FIRST = ["runtime", "api", "workflows", "store", "triaging", "releases", "study"]


def pytest_collection_modifyitems(items):
    """With the quick files last, the two processes of scripts/test finish together."""
    rank = {folder: position for position, folder in enumerate(SLOWEST_FIRST)}
    items.sort(key=lambda item: rank.get(item.path.parent.name, len(rank)))


@pytest.fixture(scope="session")
def reference():
    """Agents and verdicts that other people published. They are no part of this project."""
    if not REFERENCE.is_dir():
        pytest.skip(f"no reference data at {REFERENCE}; set PRT_RAY_REFERENCE")
    return REFERENCE
