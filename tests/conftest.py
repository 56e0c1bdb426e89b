import os
import sys
from pathlib import Path

import pytest

for _variable in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"):
    os.environ.setdefault(_variable, "1")

# The tests start hundreds of processes. Without bytecode, each would spend seconds on compiling the libraries' sources.
if os.environ.pop("PYTHONDONTWRITEBYTECODE", None):
    _bytecode = Path(__file__).parents[1] / ".pytest_cache" / "bytecode"
    sys.pycache_prefix = os.environ.setdefault("PYTHONPYCACHEPREFIX", str(_bytecode))
    sys.dont_write_bytecode = False


def pytest_sessionstart(session):
    """Before parallel tests start, compile the engine's kernels once, rather than in every process at the same time."""
    if session.config.getoption("numprocesses", None) and not hasattr(session.config, "workerinput"):
        from stream_stlf.engine.loading import load_kernels
        from stream_stlf.settings.meter import FleetSettings

        load_kernels(FleetSettings())


@pytest.fixture(scope="session")
def data():
    """The folder of real load data, which is not part of the project."""
    folder = os.environ.get("STLF_TEST_DATA")
    if not folder:
        pytest.skip("needs real load data: point STLF_TEST_DATA at its folder")
    return Path(folder).resolve()
