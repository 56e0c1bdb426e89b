"""Recovery from garbage: `python -m benchmarks.garbage FILE... [--feeds 1000] [--jobs 2]`.

Each feed is a random stretch of one of the files' meters, averaged to hours, with one spell of `testbed.garbage`.
"""

import argparse
from concurrent.futures import ProcessPoolExecutor

import numpy as np

from stream_stlf.files import read_histories
from stream_stlf.settings.meter import MeterSettings
from stream_stlf.training.pretraining.lives import hourly
from testbed.garbage import DAYS, MOST_ERROR, MOST_WIDTH, Spell, aftermath


def case(seed, first, load):
    rng = np.random.default_rng(seed)
    spell = Spell.random(rng)
    return spell, aftermath(3600 * (first + np.arange(len(load))), load, spell, MeterSettings(), rng)


def stretches(files, count):
    """Files take turns, so that one with many meters does not outweigh the others."""
    fleets, rng = (
        [[hourly(each, MeterSettings()) for each in read_histories([file])] for file in files],
        np.random.default_rng(0),
    )
    for seed in range(count):
        for _ in range(1000):
            whole = (fleet := fleets[seed % len(fleets)])[rng.integers(len(fleet))]
            life = whole.part(int(rng.integers(max(len(whole.load) - 24 * DAYS, 1))), 24 * DAYS)
            if (known := np.isfinite(life.load)).sum() > 23.5 * DAYS and np.nanstd(life.load) > 0:
                break
        else:
            raise SystemExit(f"{files[seed % len(files)]} has no meter with {DAYS} days of readings")
        yield seed, life.first, np.interp(np.arange(24 * DAYS), np.flatnonzero(known), life.load[known])


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("files", nargs="+")
    parser.add_argument("--feeds", type=int, default=1000)
    parser.add_argument("--jobs", type=int, default=2)
    options, ratios = parser.parse_args(), []
    with ProcessPoolExecutor(options.jobs) as pool:
        for seed, (spell, found) in enumerate(
            pool.map(case, *zip(*stretches(options.files, options.feeds), strict=True))
        ):
            ratios.append(found)
            if not (found <= (MOST_ERROR, MOST_WIDTH)).all():
                print(f"feed {seed}: {spell}: error {found[0]:.2f}, width {found[1]:.2f}", flush=True)
    met, worst = (np.array(ratios) <= (MOST_ERROR, MOST_WIDTH)).all(axis=1).mean(), np.max(ratios)
    print(
        f"{met:.1%} of {len(ratios)} feeds are within {MOST_ERROR} and {MOST_WIDTH}; the worst is {worst:.2f} times off"
    )
    return int(not (met >= 0.95 and worst < 10))


if __name__ == "__main__":
    raise SystemExit(main())
