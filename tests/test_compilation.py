"""Each test starts from an empty cache of kernels."""

import json
import os
import subprocess
import sys
from pathlib import Path

import pytest

from stream_stlf.core.processes import cores
from testbed.rig import children, running, until

SCRIPT = """
import json, sys
from numba.core import event
from stream_stlf.engine.loading import load_kernels
from stream_stlf.engine.offline import run_history
from stream_stlf.settings.meter import FleetSettings, MeterSettings
from tests.synthetic import history

settings, said = MeterSettings.parse({"models": sys.argv[2]}), []
with event.install_recorder("numba:compile") as recorder:
    load_kernels(FleetSettings(settings), int(sys.argv[1]), said.append)
modules = {each.data["dispatcher"].py_func.__module__ for _, each in recorder.buffer}
forecast = run_history(history(40), settings).pipeline.ensemble.forecast.tobytes().hex()
print(json.dumps({"compiled": " ".join(modules), "said": said, "forecast": forecast}))
"""


def start(cache, processes, models):
    options = {"cwd": Path(__file__).parents[1], "env": os.environ | {"NUMBA_CACHE_DIR": str(cache)}}
    return subprocess.Popen([sys.executable, "-c", SCRIPT, str(processes), models], stdout=subprocess.PIPE, **options)


def run(*arguments):
    with start(*arguments) as process:
        return json.load(process.stdout)


@pytest.mark.slow
@pytest.mark.skipif(cores() < 2, reason="needs two cores")
def test_forecasts_have_the_same_bits_whether_compiled_here_or_by_another_process_or_loaded(tmp_path):
    models = "naive,burg,arima,pnarima,regression"
    alone, shared, loaded = (run(tmp_path / cache, count, models) for cache, count in (("a", 1), ("b", 2), ("a", 2)))
    assert alone["forecast"] == shared["forecast"] == loaded["forecast"]
    assert "models.regression" in alone["compiled"]
    assert "models.regression" not in shared["compiled"]
    assert [text.rpartition(": ")[2] for text in shared["said"]] == [f"{done} of 5 are done" for done in range(5)]
    assert (loaded["compiled"], loaded["said"]) == ("", [])
    assert not any(tmp_path.rglob("bsm*")), "that member was not chosen"


@pytest.mark.skipif(cores() < 2, reason="needs two cores")
def test_a_process_that_compiles_for_another_ends_with_it(tmp_path):
    with start(tmp_path, 2, "naive,regression") as process:
        (child,) = until(lambda: children(process.pid))
        process.kill()
    until(lambda: not running(child))
    assert not any(tmp_path.rglob("model._settle*")), "it did not finish its work first"
