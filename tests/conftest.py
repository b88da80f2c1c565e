import gc
import os

import threadpoolctl
from hypothesis import HealthCheck, Phase, settings

os.environ["MPLBACKEND"] = "Agg"
settings.register_profile(
    "quick",
    max_examples=4,
    derandomize=True,
    deadline=None,
    database=None,
    phases=[Phase.explicit, Phase.generate],
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("quick")


def pytest_sessionstart(session):
    import scipy.linalg  # noqa: F401  (loads the BLAS that is to be limited)

    threadpoolctl.threadpool_limits(1)  # the tests already run side by side


def pytest_collection_finish(session):
    gc.freeze()  # the imported modules stay to the end, and to scan them takes a twentieth of the time
