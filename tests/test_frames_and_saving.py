"""Frames, saved forecasters and threads, in Python."""

from datetime import date

import numpy as np
import pandas as pd
import pytest
import threadpoolctl

import stream_stlf
from stream_stlf import FileError, Forecaster, SettingsError
from tests.synthetic import history

CHEAP = {"models": "naive,regression"}


class Last(stream_stlf.Model):
    """A member that remembers the newest load, and stores nothing."""

    history_days, load = 1, np.nan

    def learn(self, window):
        self.load = window.loads()[-1]

    def forecast(self, window, out):
        out[:] = self.load
        return True


def frame(days=12):
    source = history(days)
    stamps = pd.to_datetime(source.stamps, unit="s", utc=True).tz_convert("Europe/Paris")
    return pd.DataFrame({"meter": "m", "timestamp": stamps, "load": source.load, **source.weather})


def test_a_frame_gives_what_its_file_does_whatever_its_index(tmp_path):
    rows = frame()
    rows.loc[100, "load"] = np.nan
    rows.to_csv(tmp_path / "load.csv", index=False)
    asked = CHEAP | {"limit": 120, "explain": True}
    expected = stream_stlf.forecast(tmp_path / "load.csv", **asked)["m"].to_frame()
    assert list(expected)[4:8] == ["q90", "p_over", "p_over_day", "part_profile"]
    assert expected.timestamp[0] == pd.Timestamp("2024-01-13T00:00Z")
    for same in (rows, rows.set_index(["meter", "timestamp"]), [rows[:50], rows[50:].astype({"meter": "category"})]):
        pd.testing.assert_frame_equal(stream_stlf.forecast(same, **asked)["m"].to_frame(), expected)
    local = pd.Series(rows.load.to_numpy(), pd.DatetimeIndex(rows.timestamp).tz_localize(None).rename(None))
    assert stream_stlf.forecast(local, models="naive", timezone="Europe/Paris", stamps="start")[
        "meter"
    ].origin == np.datetime64("2024-01-12T23:00")
    with pytest.raises(FileError, match="frame: is empty"):
        stream_stlf.forecast(rows[:0])


def test_a_backtest_scores_from_the_local_midnight_and_all_models_on_the_same_targets():
    whole = stream_stlf.backtest(frame(), timezone="Europe/Paris", leads="1h,24h", **CHEAP)
    assert whole.errors_frame().groupby("lead")["count"].nunique().tolist() == [1, 1]
    late = stream_stlf.backtest(frame(), timezone="Europe/Paris", leads="1h,24h", score_from=date(2024, 1, 11), **CHEAP)
    kept = whole.to_frame().query("timestamp >= '2024-01-10T23:00Z'").reset_index(drop=True)
    pd.testing.assert_frame_equal(late.to_frame(), kept)
    assert late.errors()[0]["count"] == 49


def test_a_loaded_forecaster_goes_on_as_the_saved_one_does(tmp_path):
    rows, members, path = frame().drop(columns="temperature"), {"own": Last}, tmp_path / "fleet.stlf"
    saved = Forecaster(members=members, site="lyon", schedule="10:00", limit=120, **CHEAP)
    saved.site_weather(
        "lyon", "2024-01-14T00:00Z", dict(zip(rows.timestamp, frame()[["temperature"]].to_dict("records"), strict=True))
    )
    saved.learn_file(rows[:250])
    saved.save(path)
    loaded = Forecaster.load(path, members=members)
    assert loaded._meters["m"].pipeline.ensemble.members.models[-1].load == pytest.approx(rows.load[249])
    for each in (saved, loaded):
        each.learn_file([rows[250:], rows[:30].assign(meter="new")])
    for meter in ("m", "new"):
        ours, theirs = (each.forecast(meter, explain=True) for each in (loaded, saved))
        pd.testing.assert_frame_equal(ours.to_frame(), theirs.to_frame())
        assert (ours.schedule, loaded.errors(meter)) == (theirs.schedule, saved.errors(meter))
    assert loaded.forecast("m", explain=True).parts["weather"].any()
    assert list(Forecaster.load(path, members=members, quantiles=[0.5]).forecast("m").quantiles) == [0.5]

    with pytest.raises(SettingsError, match=r"saved with the members \['own'\]"):
        Forecaster.load(path)
    for content, cause in ((path.read_bytes()[:-9], "damaged or cut short"), (b"meter,load", "was not written by")):
        path.write_bytes(content)
        with pytest.raises(FileError, match=cause):
            Forecaster.load(path)


def test_training_takes_one_thread_and_gives_the_callers_back(monkeypatch):
    from stream_stlf.training import arima

    def threads():
        return {pool["num_threads"] for pool in threadpoolctl.threadpool_info() if pool["user_api"] == "blas"}

    seen = []
    monkeypatch.setattr(arima, "fit", lambda *_: seen.append(threads()))
    with threadpoolctl.threadpool_limits(2):
        stream_stlf.forecast(frame(23), models="arima")
        assert (seen, threads()) == ([{1}], {2})
