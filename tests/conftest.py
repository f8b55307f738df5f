import gc
import os

import pytest
from hypothesis import HealthCheck, settings

from cosim.workers.leader import OBJECTS_BETWEEN_COLLECTIONS
from support import ROOT

settings.register_profile(
    "seeded",
    derandomize=True,
    database=None,
    deadline=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")
# As in cosim's workers. The usual threshold has the collector sweep every test's objects too often.
gc.set_threshold(OBJECTS_BETWEEN_COLLECTIONS)
# pytest's workers start after this is read. With one on each core, BLAS threads only wait in turn.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")


def pytest_collection_modifyitems(items):
    """The longest test goes first, so that no worker waits for it at the end."""
    items.sort(key=lambda item: item.path.name != "test_quickstart.py")


@pytest.fixture(autouse=True, scope="session")
def nothing_leaves_the_machine(tmp_path_factory):
    """No test downloads a feeder, or finds one in the developer's cache."""
    folders = filter(None, os.environ.get("COSIM_MODEL_PATH", "").split(os.pathsep))
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("COSIM_MODEL_PATH", os.pathsep.join(str(ROOT / name) for name in folders))
        patch.setenv("COSIM_CACHE", str(tmp_path_factory.mktemp("cache")))
        yield
