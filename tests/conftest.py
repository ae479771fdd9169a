import gc
import os
import sys
from importlib.metadata import distributions

# Before any library starts its threads: the tests run in parallel processes.
os.environ.setdefault("OMP_NUM_THREADS", "1")
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
os.environ.setdefault("JAX_ENABLE_X64", "1")
os.environ.setdefault("JAX_DISABLE_MOST_OPTIMIZATIONS", "1")
os.environ.setdefault("JAX_NUM_CPU_DEVICES", "2")
# XLA's older emitters compile a quarter sooner. Other versions may lack the flag.
if [x for x in distributions(name="jaxlib") if x.version.startswith("0.10.")]:
    os.environ.setdefault("XLA_FLAGS", "--xla_cpu_use_fusion_emitters=false")
os.environ.setdefault("MPLBACKEND", "Agg")

import numpy as np
import pytest
from hypothesis import settings

from .randomness import seed_everything

settings.register_profile(
    "seeded", derandomize=True, deadline=None, max_examples=60, database=None
)
settings.load_profile("seeded")
seed_everything()  # for what a test module draws as it is imported


def pytest_collection_finish():
    # The libraries' objects stay to the end, so the garbage collector can skip them.
    gc.freeze()


@pytest.hookimpl(tryfirst=True)
def pytest_runtest_setup():
    seed_everything()


@pytest.hookimpl(trylast=True)
def pytest_runtest_teardown():
    if "matplotlib.pyplot" in sys.modules:  # it warns of many open figures
        sys.modules["matplotlib.pyplot"].close("all")


@pytest.fixture
def rng():
    return np.random.default_rng(7)
