"""What faults in a feed cost, and how a fleet of awkward meters fares.

python -m benchmarks.robustness faults FILE [--timezone ZONE] [--holidays CODE] [--weather MODE]
python -m benchmarks.robustness fleet FILE [--timezone ZONE] [--holidays CODE]
python -m benchmarks.robustness weeks FILE --since 2020-03-02 --until 2020-05-04 [--timezone ZONE] [--holidays CODE]
"""

import argparse

import numpy as np

from stream_stlf.analysis.backtest import backtest_history
from stream_stlf.analysis.running import each_meter
from stream_stlf.core.history import History
from stream_stlf.core.messages import format_stamp
from stream_stlf.engine.meter import Meter
from stream_stlf.engine.offline import feed
from stream_stlf.files import read_histories
from stream_stlf.settings.meter import FleetSettings, MeterSettings
from stream_stlf.settings.values import DAY
from testbed.feed_faults import later_error_with_faults


def faults(histories, settings, _):
    for history in histories:
        print(history.meter, *(f"{100 * (ratio - 1):+.1f}%" for ratio in later_error_with_faults(history, settings)))


def fleet(histories, settings, _):
    """Errors over all the meters from their first reading, and the worst of any meter."""
    totals, ratios, excursions = 0.0, [], []
    for issued in each_meter(backtest_history, histories, FleetSettings(settings), jobs=0):
        forecasts = issued.forecasts[:, :, [issued.models.index("naive"), -1]]
        assert (np.isfinite(forecasts[..., 0]) == np.isfinite(forecasts[..., 1])).all(), issued.meter
        errors = np.nansum(np.abs(forecasts - issued.actual[:, None, None]), axis=0)
        totals += errors
        low, high = issued.actual.min(), issued.actual.max()
        if high > low:
            ratios.append(errors[:, 1] / errors[:, 0])
            beyond = max(np.nanmax(forecasts[..., 1]) - high, low - np.nanmin(forecasts[..., 1]), 0)
            excursions.append(beyond / (high - low))
    print("blend / last week's load, by lead:", *np.round(totals[:, 1] / totals[:, 0], 3))
    print("the worst meter's:", *np.round(np.max(ratios, axis=0), 3))
    print(f"furthest forecast outside a meter's range: {max(excursions):.2f} of that range")


def weeks(histories: list[History], settings, arguments):
    """Day-ahead WAPE week by week, and the days on which drift was detected."""
    since, until = (np.datetime64(day, "s").astype(int) for day in (arguments.since, arguments.until))
    for history in histories:
        meter, rows = Meter(history.meter, settings), []
        for reading in history.readings():
            if reading.stamp >= until:
                break
            drifts, due = meter.counts["drift"], meter.training_due
            feed(meter, reading)
            if reading.stamp >= since:
                issued = meter.pipeline.ensemble.issued
                naive, blend = issued.due.members[issued.scored_rows[1], 0], issued.due.blend[issued.scored_rows[1]]
                rows.append(((reading.stamp - since) // (7 * DAY), reading.load, naive, blend))
                if meter.counts["drift"] > drifts:
                    print("drift detected:", format_stamp(reading.stamp))
                if meter.training_due not in (None, due):
                    print("retraining due:", format_stamp(reading.stamp))
        table = np.array(rows)
        for week in np.unique(table[:, 0]):
            _, load, naive, blend = table[table[:, 0] == week].T
            errors = (100 * np.nanmean(np.abs(forecast - load)) / load.mean() for forecast in (naive, blend))
            print(format_stamp(since + week * 7 * DAY)[:10], "last week's load {:.1f}, blend {:.1f}".format(*errors))


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("check", choices=["faults", "fleet", "weeks"])
    parser.add_argument("file")
    for flag in ("--timezone", "--holidays", "--since", "--until"):
        parser.add_argument(flag)
    parser.add_argument("--weather", default="past")
    arguments = parser.parse_args()
    settings = MeterSettings(timezone=arguments.timezone, holidays=arguments.holidays, weather=arguments.weather)
    check = {"faults": faults, "fleet": fleet, "weeks": weeks}[arguments.check]
    check(read_histories([arguments.file]), settings, arguments)


if __name__ == "__main__":
    main()
