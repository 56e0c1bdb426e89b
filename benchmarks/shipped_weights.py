"""Make the weights that ship with `shared`: `python -m benchmarks.shipped_weights CORPUS [flags of stlf pretrain]`.

CORPUS is the folder that docs/models.md describes. Its files have three layouts, so this tidies them into one table
and a meter list, and runs `stlf pretrain` on those. It needs pandas, and the extra `torch`.
"""

import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd

WEIGHTS = Path(__file__).parents[1] / "stream_stlf/models/shared/weights.npz"
WEATHER = ["temperature", "irradiance"]
FLAGS = ("--held-back", "0.05", "--lives", "14000", "--epochs", "14")
PIECES, COMPOSITES = 4, 14
"""Few loads have their weather, so each is cut into several meters. And so many are made with a real wind farm."""


def meters(corpus):
    """Each meter's name, zone, holidays and rows."""
    listed, rng = pd.read_csv(corpus / "meters.csv"), np.random.default_rng(0)
    tables = {kind: pd.read_csv(corpus / f"{kind}.csv.gz", index_col="timestamp") for kind in listed.kind.unique()}
    for kind, meter, zone, holidays in listed.itertuples(index=False):
        rows = tables[kind].filter([meter, *WEATHER]).rename(columns={meter: "load"}).dropna(subset="load")
        yield meter, zone, holidays, rows
    weathered = list(pd.read_csv(corpus / "weathered.csv.gz", index_col="timestamp").groupby("meter"))
    for meter, rows in weathered:
        for piece, chosen in enumerate(np.array_split(np.arange(len(rows)), PIECES)):
            yield (
                f"{meter}-{piece}",
                rows.timezone.iloc[0],
                rows.holidays.iloc[0],
                rows.iloc[chosen][["load", *WEATHER]],
            )
    farms = [farm for _, farm in pd.read_csv(corpus / "wind.csv.gz").groupby("farm")]
    for number in range(COMPOSITES):
        farm, rows = farms[number % len(farms)], weathered[number % len(weathered)][1]
        rows = rows.iloc[: len(farm)]
        generation = farm.power.to_numpy() * rows.load.std() * rng.lognormal(1.6, 0.8)
        wind = (farm.wind_speed.to_numpy() * rng.uniform(6, 9) / farm.wind_speed.mean()).round(2)
        net = rows[WEATHER].assign(load=(rows.load - generation).round(3), wind_speed=wind)
        yield f"synthetic-net-{number}", rows.timezone.iloc[0], rows.holidays.iloc[0], net


def main(corpus, *flags):
    with tempfile.TemporaryDirectory() as folder:
        found, loads, listed = list(meters(Path(corpus))), Path(folder, "loads.parquet"), Path(folder, "meters.csv")
        pd.concat(rows.assign(meter=meter) for meter, _, _, rows in found).reset_index().to_parquet(loads)
        pd.DataFrame([each[:3] for each in found], columns=["meter", "timezone", "holidays"]).to_csv(
            listed, index=False
        )
        command = ["pretrain", loads, "--meter-list", listed, "--out", WEIGHTS, *FLAGS, *flags]
        return subprocess.call([sys.executable, "-m", "stream_stlf", *command])


if __name__ == "__main__":
    sys.exit(main(*sys.argv[1:]))
