"""Portfolios: `python -m benchmarks.portfolio [HOMES.csv]`.

With a tidy file of a year's half-hourly homes: a quarter leave, or join, on a known date, and each day a tenth are
silent. After the change, that is compared with the complete sum of its members then. Last comes the cost of a member.
"""

import sys
import tempfile
import time
import tracemalloc

import numpy as np
import pandas as pd

import stream_stlf
from stream_stlf.core.codec import decode, encode
from stream_stlf.core.messages import Reading
from stream_stlf.settings.lists import Membership, MeterList
from stream_stlf.settings.meter import FleetSettings
from stream_stlf.sources.totals.totals import Totals

PLACE = {"timezone": "Europe/London", "holidays": "GB-ENG", "leads": "24h"}


def compared(file, seed, joining=False, change="2013-09-02"):
    homes = pd.read_csv(file, parse_dates=["timestamp"]).pivot_table("load", "timestamp", "meter")
    homes, rng = (
        homes.loc[:, homes.notna().mean() > 0.95].interpolate(limit_direction="both"),
        np.random.default_rng(seed),
    )
    moving, at = (
        rng.choice(homes.columns, len(homes.columns) // 4, replace=False),
        pd.Timestamp(change, tz=PLACE["timezone"]),
    )
    days = (homes.index - homes.index[0]).days
    sent = homes.mask((rng.random((days.max() + 1, len(homes.columns))) < 0.1)[days])
    if joining:
        sent.loc[sent.index < at, moving] = np.nan
    date = {"from": change} if joining else {"until": f"{at - pd.Timedelta(hours=12):%F}"}
    listed = pd.DataFrame([{"meter": name, "portfolio": "total"} | (date if name in moving else {}) for name in homes])
    own = day_ahead(sent.stack().dropna().rename("load").reset_index(), meter_list=listed)[at:]
    whole = day_ahead((homes if joining else homes.drop(columns=moving)).sum(axis=1).rename("load"))[at:].reindex(
        own.index
    )
    week = own.index < at + pd.Timedelta(days=7)
    return {
        "error": (own.forecast - whole.actual).abs().mean() / (whole.forecast - whole.actual).abs().mean(),
        "first week": own.forecast[week].sum() / whole.forecast[week].sum() - 1,
        "coverage": whole.actual.between(own.q10, own.q90).mean(),
    }


def day_ahead(loads, meter_list=None):
    with tempfile.NamedTemporaryFile("w", suffix=".toml") as config:
        config.write('[meters."MAC*"]\nmodels = []\n')
        config.flush()
        rows = stream_stlf.backtest(loads, meter_list=meter_list, config=config.name, **PLACE).to_frame()
    rows = rows.query("model == 'blend'")
    return rows.set_index(pd.DatetimeIndex(rows.timestamp).tz_localize(None).tz_localize("UTC"))


def cost(members=200_000, rounds=6):
    """Half-hourly members, a tenth of them silent. The time is that of decoding, adding and giving the totals."""
    names = [f"home-{number:06}" for number in range(members)]
    fleet = FleetSettings(listed=MeterList(portfolios={"total": list(map(Membership, names))}))
    tracemalloc.start()
    totals = Totals(fleet)
    for stamp in (0, 1800):
        for name in names:
            totals.take(Reading(name, 1_700_006_400 + stamp, 0.1 + stamp))
    size = tracemalloc.get_traced_memory()[0] / members
    tracemalloc.stop()
    values = [
        encode(Reading(name, 1_700_006_400 + 1800 * k, 0.25))
        for k in range(2, 2 + rounds)
        for name in names[members // 10 :]
    ]
    began = time.process_time()
    made = [each for value in values for each in totals.take(decode(value))] + totals.flush()
    return {
        "bytes a member": size,
        "µs a reading": 1e6 * (time.process_time() - began) / len(values),
        "totals": len(made),
    }


if __name__ == "__main__":
    for joining in (False, True) if sys.argv[1:] else ():
        for seed in range(3):
            found = compared(sys.argv[1], seed, joining)
            print(
                "joining" if joining else "leaving",
                seed,
                *(f"{name} {value:.3f}" for name, value in found.items()),
                sep="  ",
            )
    print(*(f"{name} {value:.1f}" for name, value in cost().items()), sep="  ")
