"""One bad thing harms only itself."""

import io
import itertools
import json
import os
import random
import shutil
import signal
import ssl
import subprocess
import sys
import threading
import tracemalloc
from contextlib import suppress
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import trustme
from kafka.errors import MessageSizeTooLargeError

import stream_stlf
from stream_stlf.analysis.saved import read_saved, write_saved
from stream_stlf.core.messages import Reading, format_stamp
from stream_stlf.engine.meter import Meter
from stream_stlf.engine.offline import feed_run
from stream_stlf.files import csv_line, read_histories
from stream_stlf.service.broker.clients import Clients
from stream_stlf.service.broker.producer import Producer
from stream_stlf.service.tls import tls_context
from stream_stlf.settings.files import FileSettings
from stream_stlf.settings.mapping import MappingSettings
from stream_stlf.settings.meter import MeterSettings
from stream_stlf.settings.servers import KafkaSettings
from stream_stlf.sources.ingest.line_protocol import read_lines
from stream_stlf.sources.ingest.mapping import Mapper
from stream_stlf.sources.totals.totals import Totals
from testbed.rig import STLF, Rig, children, running, stlf, until
from tests.synthetic import START

TIME = format_stamp(START)
FRAME = pd.DataFrame(
    {"timestamp": pd.date_range("2024-01-01", periods=72, freq="h", tz="UTC"), "load": [4.0, 6, 5] * 24}
)


def peak_bytes(work):
    tracemalloc.start()
    try:
        return work(), tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize(
    "reader", ["messages", "json", "lines", "avro", "text", "binary", "meter lists", "events", "settings", "snapshots"]
)
def test_no_damaged_input_gets_more_than_a_refusal(reader):
    result = subprocess.run(
        [sys.executable, "-m", "tests.fuzz", reader], cwd=Path(__file__).parents[1], capture_output=True, text=True
    )
    assert result.returncode == 0, result.stderr[-3000:]


def test_a_line_with_a_latin_1_byte_is_refused_alone_and_a_string_may_hold_a_newline():
    bad, good = read_lines(b'p,meter=a note="caf\xe9",load=1 5\np,meter=b note="one\ntwo, \\"3\\"",load=2 6\r\n')
    assert "not UTF-8" in bad.detail
    assert (good["note"], good["load"], good["timestamp"]) == ('one\ntwo, "3"', 2.0, 6)


def test_a_message_of_many_meters_costs_in_proportion():
    mapper = Mapper(
        MappingSettings(records="items(@)", meter="join('/', [site, key])", load="value", where="starts_with(key, 'm')")
    )
    message = json.dumps(
        {"site": "s", "timestamp": START} | {f"m{number}": number for number in range(10_000)}
    ).encode()
    mapped, used = peak_bytes(lambda: mapper.map(message))
    assert (len(mapped.readings), mapped.readings[-1].meter, used < 50e6) == (10_000, "s/m9999", True)


@pytest.mark.parametrize(
    ("mapping", "shared"),
    [
        ({}, {"meter": "x" * 100_000}),
        ({"meter": "join('/', [site, id])"}, {"site": dict.fromkeys(map(str, range(4000)), 0)}),
        ({"load": "values"}, {"meter": "m", "values": [0.5] * 4000}),
        ({"stamps": "end", "interval": "lengths"}, {"meter": "m", "lengths": [900] * 4000}),
    ],
)
def test_a_large_bad_field_is_not_spelled_out_for_each_record_that_shares_it(mapping, shared):
    message = json.dumps(shared | {"timestamp": START, "rows": [{"id": "a", "load": 1}] * 4000}).encode()
    mapped, used = peak_bytes(lambda: Mapper(MappingSettings(records="rows", **mapping)).map(message))
    assert (len(mapped.refusals), used < 10e6) == (4000, True)
    assert len(mapped.refusal.detail) < 150
    assert "[" not in mapped.refusal.detail.rpartition(": ")[2]


def test_a_weather_message_with_a_huge_id_is_not_copied_to_each_point(tmp_path):
    FRAME.assign(meter="m").to_json(path := tmp_path / "in.jsonl", orient="records", lines=True, date_format="iso")
    with path.open("a") as out:
        print(json.dumps({"meter": "x" * 50_000, "weather": [{"temperature": 1}] * 4000}), file=out)
    with pytest.raises(stream_stlf.FileError, match=r"line 73: .* too long"):
        read_histories([path], FileSettings())


def test_a_register_with_far_off_stamps_needs_little_memory(tmp_path):
    stamps = START + np.cumsum(np.random.default_rng(0).integers(200, 900, 200))
    stamps[0], stamps[-1] = 86_400, 7_000_000_000
    rows = (f"{format_stamp(int(stamp))},{100 + k}" for k, stamp in enumerate(stamps))
    (path := tmp_path / "r.csv").write_text("\n".join(["timestamp,total", *rows]))
    (history,), used = peak_bytes(lambda: read_histories([path], FileSettings(cumulative=True)))
    assert (np.nansum(history.load), used < 30e6) == (pytest.approx(197, abs=4), True)


def test_records_that_share_no_keys_are_refused(tmp_path):
    rows = (json.dumps({"timestamp": format_stamp(START + 3600 * k), "load": 1, f"k{k}": 1}) for k in range(19_000))
    (path := tmp_path / "r.jsonl").write_text("\n".join(rows))
    with pytest.raises(stream_stlf.FileError, match="different keys"):
        read_histories([path], FileSettings())


def test_no_output_replaces_an_input_and_a_full_disk_is_a_plain_error(tmp_path):
    FRAME.to_csv(path := tmp_path / "in.csv", index=False)
    (link := tmp_path / "link.csv").symlink_to(path)
    before = path.read_bytes()
    for command, flag in (
        ("backtest", "--report"),
        ("forecast", "--out"),
        ("identify", "--report"),
    ):
        assert "also an input" in stlf(command, path, flag, link).stderr
    with pytest.raises(stream_stlf.FileError, match="also an input"):
        stream_stlf.backtest([path], report=path)
    assert path.read_bytes() == before
    if Path("/dev/full").exists():
        with Path("/dev/full").open("w") as full:
            result = subprocess.run([*STLF, "convert", path], stdout=full, stderr=subprocess.PIPE, text=True)
        assert (result.returncode, "No space" in result.stderr, "Traceback" in result.stderr) == (2, True, False)


def test_no_output_replaces_a_file_that_a_setting_names_or_standard_input(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    FRAME.to_csv("in.csv", index=False)
    Path("list.csv").write_text("meter,limit\nin,5\n")
    Path("key").write_text("secret")
    shutil.copy(Path(stream_stlf.__file__).parent / "models/shared/weights.npz", "own.npz")
    Path("c.toml").write_text("meter-list = 'list.csv'\nmodels = 'naive'\n[meters.'i*'.shared]\nweights = 'own.npz'")
    before = {path: path.read_bytes() for path in tmp_path.iterdir()}
    forecaster = stream_stlf.Forecaster(config="c.toml")
    forecaster.learn_file(tmp_path.glob("in.*"))
    for name in ("in.csv", "list.csv", "own.npz", "c.toml"):
        with pytest.raises(stream_stlf.FileError, match="also an input"):
            forecaster.save(name)
        with pytest.raises(stream_stlf.FileError, match="also an input"):
            stream_stlf.backtest(tmp_path.glob("in.*"), config="c.toml", report=name)
    for flags, refusal in (
        (["--weather-key-file", "key", "--out", "key"], "also an input"),
        (["--out", "in.csv"], "also an input"),
        (["--out", "new", "--report", tmp_path / "new"], "same place"),
    ):
        with Path("in.csv").open() as loads:
            result = subprocess.run([*STLF, "backtest", "-", *flags], stdin=loads, capture_output=True, text=True)
        assert refusal in result.stderr
    assert {path: path.read_bytes() for path in tmp_path.iterdir()} == before


def test_a_file_is_replaced_whole_or_not_at_all_and_keeps_its_mode_and_its_link(tmp_path):
    (path := tmp_path / "fleet").write_bytes(b"old")
    path.chmod(0o640)
    (link := tmp_path / "link").symlink_to(path)
    FRAME.to_csv(loads := tmp_path / "in.csv", index=False)
    limited = "from resource import *; setrlimit(RLIMIT_FSIZE, (999, 999)); import stream_stlf.cli.main as m; m.main()"
    stlf(*(command := ("forecast", loads, "--models", "naive")))  # So that its kernels are on disk already.
    failed = subprocess.run([sys.executable, "-c", limited, *command, "--out", link], capture_output=True, text=True)
    assert (failed.returncode, "cannot write" in failed.stderr, path.read_bytes()) == (2, True, b"old")
    stream_stlf.Forecaster(models="naive").save(link)
    assert (link.is_symlink(), path.stat().st_mode & 0o777) == (True, 0o640)
    assert stream_stlf.Forecaster.load(path).meters == []
    assert {each.name for each in tmp_path.iterdir()} == {"fleet", "link", "in.csv"}


def test_an_open_stream_is_written_to_and_a_closed_one_does_no_harm(tmp_path):
    FRAME.to_csv(tmp_path / "in.csv", index=False)
    script = """
        echo before > log; ("$@" forecast in.csv --models naive --out /dev/stdout; echo after) >> log
        "$@" forecast in.csv --models naive --out week.csv >&- && "$@" convert - <&-
    """
    result = subprocess.run(["sh", "-c", script, "sh", *STLF], cwd=tmp_path, capture_output=True, text=True)
    assert (tmp_path / "log").read_text() == f"before\n{(tmp_path / 'week.csv').read_text()}after\n"
    assert (result.returncode, "Traceback" in result.stderr) == (2, False)


@pytest.mark.parametrize("number", [signal.SIGTERM, signal.SIGHUP])
def test_an_interrupted_write_leaves_no_draft(number, tmp_path):
    command = [*STLF, "simulate", "--meters", "50", "--days", "700", "--out", tmp_path / "grid.csv"]
    with subprocess.Popen(["env", "--default-signal", *command] if sys.platform == "linux" else command) as writer:
        until(lambda: list(tmp_path.iterdir()))
        writer.send_signal(number)
    assert (writer.returncode, list(tmp_path.iterdir())) == (128 + number, [])


def test_no_cell_of_ours_is_a_formula_whatever_a_spreadsheet_splits_at():
    line = csv_line(["a\r=1+1", "=1+1", 2.5])
    assert line == '"a\r=1+1",\'=1+1,2.5\n'
    with pytest.raises(stream_stlf.MessageError, match="formula"):  # A source's name is in a later column.
        stream_stlf.Forecaster(models="naive").expect_load("m", "v;=1+1;", TIME, {TIME: 1})


def test_ids_stay_in_their_cells_whatever_a_spreadsheet_splits_at(tmp_path):
    pd.concat(FRAME.assign(meter=meter) for meter in ("b;=1+1", "=2", "c\t=3")).to_parquet(
        path := tmp_path / "in.parquet"
    )
    for command in ("forecast", "backtest"):
        lines = stlf(command, path, "--models", "naive", "--out", "-").stdout.splitlines()[1:]
        assert {line.partition(",")[0] for line in lines} == {'"b;=1+1"', "'=2", '"c\t=3"'}


def test_ctrl_c_at_any_moment_leaves_a_fleet_that_can_be_saved_and_loaded(tmp_path):
    forecaster, twin, rng, hour = (
        stream_stlf.Forecaster(models="naive,burg"),
        stream_stlf.Forecaster(models="naive,burg"),
        random.Random(0),
        0,
    )
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    for _ in range(60):
        with suppress(KeyboardInterrupt):
            threading.Timer(rng.random() / 100, os.kill, (os.getpid(), signal.SIGINT)).start()
            while True:  # A reading that was cut short is given again.
                forecaster.learn("m", format_stamp(START + 3600 * hour), 10 + hour * 7 % 24)
                hour += 1
    signal.signal(signal.SIGINT, previous)
    forecaster.save(tmp_path / "fleet")
    loaded = stream_stlf.Forecaster.load(tmp_path / "fleet")
    for each in range(hour + 1):
        for fleet in (twin, loaded)[: 1 + (each == hour)]:
            fleet.learn("m", format_stamp(START + 3600 * each), 10 + each * 7 % 24)
    assert loaded.forecast("m").values.tolist() == twin.forecast("m").values.tolist()


def test_ctrl_c_between_a_total_and_its_portfolios_meter_loses_no_total(monkeypatch):
    members = pd.DataFrame({"meter": ["a", "b"], "portfolio": "p"})
    forecaster, take = stream_stlf.Forecaster(models="naive", meter_list=members), Totals.take

    def interrupted(totals, message):
        if made := take(totals, message):
            signal.raise_signal(signal.SIGINT)
        return made

    def feed(forecaster):
        for hour, meter in itertools.product(range(60), "ab"):
            with suppress(KeyboardInterrupt):
                forecaster.learn(meter, format_stamp(START + 3600 * hour), 10 + hour * 7 % 24)
                yield

    twin = stream_stlf.Forecaster(models="naive", meter_list=members)
    assert len(list(feed(twin))) == 120
    monkeypatch.setattr(Totals, "take", interrupted)
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    finished = len(list(feed(forecaster)))
    signal.signal(signal.SIGINT, previous)
    assert finished < 100
    assert forecaster.errors("p") == twin.errors("p") != {}


def test_one_damaged_meter_does_not_keep_a_fleet_from_being_loaded(tmp_path):
    forecaster = stream_stlf.Forecaster(models="naive")
    forecaster.learn_file(pd.concat(FRAME.assign(meter=meter) for meter in "ab"))
    forecaster.save(path := tmp_path / "fleet")
    (saved := read_saved(path)).meters[0] = b"rubbish"
    write_saved(saved, path)
    with pytest.warns(UserWarning, match="meter number 1 is left out"):
        assert stream_stlf.Forecaster.load(path).meters == ["b"]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("victim", "number"), [("parent", signal.SIGTERM), ("parent", signal.SIGKILL), ("child", signal.SIGKILL)]
)
def test_an_interrupted_backtest_leaves_no_child(victim, number, tmp_path):
    stlf("simulate", "--meters", 4, "--days", 1500, "--out", path := tmp_path / "grid.csv")
    with subprocess.Popen(
        [*STLF, "backtest", path, "--jobs", "2", "--models", "naive,burg"], stderr=subprocess.PIPE, text=True
    ) as parent:
        pids = until(lambda: (found := children(parent.pid))[2:] and sorted(found))  # The first tracks resources.
        os.kill(parent.pid if victim == "parent" else pids[-1], number)
        said = parent.communicate(timeout=120)[1]
    until(lambda: not any(map(running, pids)))
    assert victim == "parent" or ("was killed" in said and "Traceback" not in said)


def test_numpys_and_pandas_own_types_count_as_pythons():
    forecaster = stream_stlf.Forecaster(models="naive", limit=np.float64(600), quantiles=np.array([0.2, 0.8]))
    assert forecaster.learn("m", "2024-01-01T00:00:00Z", np.float32(4), temperature=pd.NA).value == "accepted"
    for truth in (np.True_, np.array(True)):
        with pytest.raises(stream_stlf.MessageError):
            forecaster.learn("m", "2024-01-01T01:00:00Z", truth)
    with pytest.raises(stream_stlf.SettingsError, match="spike"):
        stream_stlf.Forecaster(cleaning={"spike": pd.NA})
    expected = stream_stlf.forecast(FRAME, models="naive")["meter"].values.tolist()
    unused = {"z": 1j, "note": pd.Categorical(["a", 1] * 36), "raw": b"\xff"}
    for kind in (">f8", pd.SparseDtype(float), np.longdouble):
        loads = FRAME.astype({"load": kind}).assign(meter=123456789012.0, **unused)
        listed = pd.DataFrame({"meter": [123456789012.0], "limit": 5.5}).astype({"limit": kind})
        weeks = stream_stlf.forecast(loads, models="naive", meter_list=listed.set_index("meter", drop=False))
        assert (weeks["123456789012"].values.tolist(), weeks["123456789012"].risk > 0.5) == (expected, True)


def test_no_missing_or_misspelt_value_withdraws_an_effect():
    forecaster = stream_stlf.Forecaster(models="naive")
    forecaster.learn_file(FRAME)
    forecaster.effect("meter", "works", start := "2024-01-04T00:00Z", pd.NaT, set=np.nan, add=100)
    for change in ({"add": np.nan}, {"add": pd.NA}, {"scale": np.inf}, {"ad": 5}):
        with pytest.raises(stream_stlf.StlfError):
            forecaster.effect("meter", "works", start, **change)
    assert forecaster.forecast("meter").values[:3].tolist() == [104, 106, 105]


def test_weather_may_come_as_a_frame():
    weather = FRAME.set_index("timestamp").rename(columns={"load": "temperature"})
    as_frame, as_mapping = (stream_stlf.Forecaster(models="shared") for _ in range(2))
    for forecaster, points in ((as_frame, weather), (as_mapping, weather.to_dict("index"))):
        forecaster.learn_file(FRAME[:48].assign(temperature=20 - FRAME.load))
        before = forecaster.forecast("meter").values.tolist()
        forecaster.expect_weather("meter", points)
    assert as_frame.forecast("meter").values.tolist() == as_mapping.forecast("meter").values.tolist() != before


@pytest.mark.parametrize(
    ("heading", "speed"),
    [
        ("Wind speed (km/h)", 36),
        ("wind_speed_mph", 22.369),
        ("Wind speed [kt]", 19.438),
        ("wind_speed", 10),
        ("windspeedKmph", 36),
        ("Wind speed (miles per hour)", 22.369),
        ("Wind speed (ft/s)", 32.808),
        ("Wind speed (Bft)", 5.2305),
    ],
)
def test_wind_is_read_in_its_unit(heading, speed, tmp_path):
    FRAME.assign(**{heading: speed}).to_csv(path := tmp_path / "in.csv", index=False)
    assert read_histories([path], FileSettings())[0].weather["wind_speed"] == pytest.approx(10, abs=0.001)


def test_the_unit_of_wind_may_stand_in_a_row_of_units_or_in_its_cells(tmp_path):
    head, *rows = FRAME.assign(wind_speed=36).to_csv(index=False).splitlines()
    for lines in ([head, ",kW,km/h", *rows], [head, *(f"{row} km/h" for row in rows)]):
        (path := tmp_path / "in.csv").write_text("\n".join(lines))
        assert set(read_histories([path], FileSettings())[0].weather["wind_speed"]) == {10}


@pytest.mark.parametrize(
    ("names", "meter"),
    [
        (("north_jan", "north_jul"), "north"),
        (("Jan-Jun", "Jul-Dec"), "meter"),
        (("sitejan", "sitefeb"), "site"),
        (("ukJan", "ukFeb"), "uk"),
        (("uk2023", "uk2024"), "uk"),
    ],
)
def test_a_meter_is_not_named_after_letters_that_its_files_share_by_chance(names, meter, tmp_path):
    for name, rows in zip(names, (FRAME[:36], FRAME[36:]), strict=True):
        rows.to_csv(tmp_path / f"{name}.csv", index=False)
    assert [each.meter for each in read_histories(sorted(tmp_path.iterdir()), FileSettings())] == [meter]


@pytest.mark.parametrize("sheets", [("Jan-Jun", "Jul-Dec"), ("MARCH", "MAY"), ("H1", "H2")])
def test_a_workbook_of_half_years_names_its_meter_after_itself(sheets, tmp_path):
    with pd.ExcelWriter(path := tmp_path / "north.xlsx") as book:
        for name, rows in zip(sheets, (FRAME[:36], FRAME[36:]), strict=True):
            rows.astype({"timestamp": str}).to_excel(book, sheet_name=name, index=False)
    assert [each.meter for each in read_histories([path], FileSettings())] == ["north"]


def test_a_users_own_authority_need_not_pass_the_strict_checks(tmp_path):
    trustme.CA().cert_pem.write_to_path(path := tmp_path / "ca.pem")
    context = tls_context(str(path), None, None, "")
    assert (context.verify_flags & ssl.VERIFY_X509_STRICT, context.verify_mode) == (0, ssl.CERT_REQUIRED)


def test_the_size_of_requests_can_be_limited():
    with Rig() as rig, Producer(Clients(KafkaSettings(kafka=rig.kafka, kafka_max_request=100_000))) as producer:
        producer.send(b"m", bytes(90_000))
        with pytest.raises(MessageSizeTooLargeError):
            producer.send(b"m", bytes(110_000))


def test_without_a_writable_cache_the_models_are_compiled_all_the_same(tmp_path):
    FRAME.to_csv(path := tmp_path / "in.csv", index=False)
    settings = {"NUMBA_CACHE_DIR": f"{os.devnull}/none", "NUMBA_CACHE_LOCATOR_CLASSES": "UserProvidedCacheLocator"}
    result = stlf("forecast", path, "--models", "naive", env=settings)
    assert (result.returncode, "NUMBA_CACHE_DIR" in result.stderr, len(pd.read_csv(io.StringIO(result.stdout)))) == (
        0,
        True,
        168,
    )


def test_thousands_of_events_that_are_over_leave_the_snapshot_small_and_the_meter_the_same():
    def meter(count):
        spans = [(START + 3600 * hour, START + 3600 * (hour + 1), "fair") for hour in range(-30_000, 300, 3)[-count:]]
        spans += [(START - 10**8, START - 10**8 + 3600, "once")]
        return Meter("m", MeterSettings.parse({"models": "naive,shared", "spans": spans}))

    readings = [
        Reading("m", START + 3600 * hour, 100.0 + hour % 24 + 30 * (hour % 3 == 0)) for hour in range(-900, 200)
    ]
    few, many = meter(100), meter(10_100)
    for each in (few, many):
        feed_run(each, readings[900:])
    assert len(many.snapshot()) < len(few.snapshot()) + 60_000
    assert Meter.restore(many.snapshot()).forecast_json() == many.forecast_json()
    twin = Meter.restore(many.snapshot(), present=lambda _: many.settings)
    for each in (many, twin):
        feed_run(each, readings[:900])
    assert (twin.settings, twin.forecast_json()) == (many.settings, many.forecast_json())
