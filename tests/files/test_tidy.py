import csv
import io
import os
import random
import subprocess
import sys

import numpy as np
import pytest

from stream_stlf.core.history import History
from stream_stlf.core.messages import MAX_STAMP, MIN_STAMP
from stream_stlf.exceptions import FileError, SettingsError
from stream_stlf.files import read_histories, write_tidy
from stream_stlf.settings.files import FileSettings
from tests.files.reading import hourly, tidy
from tests.files.test_examples import CASES, EXAMPLES

IDS = [
    "=1+1",
    "+44",
    "-x",
    "@a",
    "'=b",
    "'s-Hertogenbosch",
    'a,"b"',
    "a;=1",
    "two\nlines",
    "Süd 変",
    "007",
    "#1",
    "Total",
    "2024-03-05",
]


def written(histories):
    write_tidy(histories, out := io.StringIO())
    return out.getvalue()


def test_what_is_written_reads_back_exactly(read):
    draw = np.random.default_rng(0)
    histories = []
    for meter in sorted(IDS):
        stamps = np.unique(np.append(draw.integers(MIN_STAMP, MAX_STAMP, 200), [MIN_STAMP, MAX_STAMP]))
        load = draw.normal(size=len(stamps)) * 10.0 ** draw.integers(-12, 14, len(stamps))
        load[5] = np.nan
        histories.append(History(meter, stamps, load, {"humidity": draw.random(len(stamps))}))
    for got, sent in zip(read(written(histories)).histories, histories, strict=True):
        assert got.meter == sent.meter
        np.testing.assert_array_equal(got.stamps, sent.stamps)
        np.testing.assert_array_equal(got.load, sent.load)
        np.testing.assert_array_equal(got.weather["humidity"], sent.weather["humidity"])


@pytest.mark.parametrize("meter", IDS)
def test_an_id_is_never_a_formula_and_reads_back_alone(read, meter):
    text = written([History(meter, np.array([1_700_000_000]), np.array([1.234]))])
    _, (cell, *_) = csv.reader(io.StringIO(text))
    assert cell[0] not in "=+-@"
    assert read(text).meters == {meter: [(1_700_000_000, 1.234)]}


def test_skipped_damage_is_not_silent_without_a_report(tmp_path):
    (tmp_path / "a.csv").write_text("\n".join([*tidy(2000), "A,2024-0"]))
    with pytest.warns(UserWarning, match="line 2002"):
        read_histories([tmp_path / "a.csv"])


def test_mangled_files_are_read_or_refused_but_never_crash(read):
    draw = random.Random(0)
    outcomes = set()
    for name, (settings, _) in list(CASES.items()) * 12:
        content = bytearray((EXAMPLES / name).read_bytes())
        for _ in range(draw.randint(1, 4)):
            at = draw.randrange(len(content))
            content[at : at + draw.randint(0, 6)] = bytes(draw.choices(b'019,;."\n -:/TZa\xff\0', k=draw.randint(0, 3)))
        try:
            histories = read(bytes(content), **settings).histories
        except FileError:
            outcomes.add("refused")
        else:
            outcomes.add("read")
            assert all((np.diff(each.stamps) > 0).all() and each.stamps[0] >= MIN_STAMP for each in histories)
    assert outcomes == {"read", "refused"}


@pytest.mark.parametrize(
    "values",
    [
        {"clock": "Mars"},
        {"encoding": "rot13"},
        {"separator": "ab"},
        {"where": "a"},
        {"period_length": "7m"},
        {"meter_id": " "},
    ],
)
def test_bad_settings_are_refused(values):
    with pytest.raises(SettingsError):
        FileSettings.parse(values)


def stlf(*arguments, stdin):
    command = [sys.executable, "-m", "stream_stlf", *arguments]
    return subprocess.run(command, input=stdin, capture_output=True, env=os.environ | {"PYTHONIOENCODING": "ascii"})


def test_convert_writes_the_data_to_stdout_and_one_line_to_stderr():
    text = "Zähler;Zeit;Last\n=Süd;05.03.2024 11:00;1,5\n"
    done = stlf("convert", "-", "--timezone", "Europe/Berlin", stdin=text.encode("utf-16"))
    assert done.stdout.decode().splitlines() == ["meter,timestamp,load", "'=Süd,2024-03-05T10:00:00Z,1.5"]
    assert (done.returncode, len(done.stderr.splitlines())) == (0, 1)


def test_convert_refuses_with_one_message_and_no_data():
    done = stlf("convert", "-", stdin=hourly(1, "x").encode())
    assert (done.returncode, done.stdout, len(done.stderr.splitlines())) == (2, b"", 1)
    assert b"standard input, line 3" in done.stderr


def test_reading_and_writing_do_not_import_pandas():
    script = "import sys; from stream_stlf.files import *; write_tidy(read_histories(sys.argv[1:]), sys.stdout)"
    command = [sys.executable, "-c", script + "; sys.exit('pandas' in sys.modules)", EXAMPLES / "ranges.csv"]
    assert subprocess.run(command, capture_output=True).returncode == 0
