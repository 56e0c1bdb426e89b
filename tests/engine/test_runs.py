"""How a stream is cut into runs changes nothing. All feeds are synthetic."""

import random

import pytest

from stream_stlf import Model
from stream_stlf.core.codec import decode
from stream_stlf.core.messages import Arrival, Reading
from stream_stlf.engine.offline import Fleet
from stream_stlf.settings.meter import FleetSettings, MeterSettings
from stream_stlf.settings.simulation import METER_FAULTS, FaultSettings, GridSettings
from stream_stlf.simulators.faults import faulty_records, with_meter_faults
from stream_stlf.simulators.grid import synthetic_grid
from testbed.site_feed import SITES, with_sites
from tests.engine.meters import fed, published, readings


class Smoothed(Model):
    """A user's own member, which has to see every interval."""

    level = 0.0

    def learn(self, window):
        self.level += 0.1 * (float(window.load[window.now]) - self.level)

    def forecast(self, window, out):
        out[:] = self.level
        return True


@pytest.mark.parametrize("seed", range(4))
def test_where_a_faulty_stream_is_cut_changes_no_state(seed):
    faults = FaultSettings(faults=(*METER_FAULTS, "late", "corrected", "duplicate"), fault_rate=0.01, seed=seed)
    grid = with_sites(synthetic_grid(GridSettings(meters=2, days=25, interval="1h", seed=seed)))
    records = faulty_records([with_meter_faults(history, faults) for history in grid], faults)
    stream, rng = [Arrival(record.time, decode(record.value)) for record in records], random.Random(seed)
    stream = stream[300:500] + stream[:300] + stream[500:]  # History that comes late.

    def after(length):
        settings = MeterSettings(schedule="10:00", limit=500.0, interval=("60m", "30m")[seed % 2])
        fleet, start = Fleet(FleetSettings(settings, SITES), {"own": Smoothed}), 0
        while part := stream[start : (start := start + length())]:
            list(fleet.feed(part))
        return {name: (meter.snapshot(), meter.forecast_json()) for name, meter in fleet.meters.items()}

    assert after(lambda: 1) == after(lambda: rng.choice([1, 2, 7, 48, 300])) == after(lambda: len(stream))


def test_a_setting_that_only_changes_what_is_published_leaves_the_pipeline_alone():
    meter, rated = fed(readings(20), limit=400.0), fed(readings(20), limit=450.0, schedule="10:00")
    pipeline = meter.pipeline
    assert meter.reconfigure(rated.settings)
    assert meter.pipeline is pipeline
    assert published(meter) == published(rated)


@pytest.mark.parametrize(("per_day", "point"), [(24, "median"), (48, "mean"), (96, "median")])
def test_reading_a_forecast_changes_nothing(per_day, point):
    """The whole week is worked out only on demand. What was issued must be part of it all the same."""
    feed = list(readings(6, per_day))
    del feed[4 * per_day : 4 * per_day + 5]
    feed[-9] = Reading("m", feed[-9].stamp, 1e6)
    settings = {"models": ("naive", "shared"), "point": point, "leads": ("2h", "45h")}
    read = None
    for reading in feed:
        read = fed([reading], read, **settings)
        read.forecast_json()
    assert read.snapshot() == fed(feed, **settings).snapshot()
