"""Damage sound inputs at random, and feed them to one reader: `python -m tests.fuzz READER [SEED] [ROUNDS]`.

A reader may refuse, with the package's own errors. Anything else, a crash too, ends this process with a failure.
"""

import io
import random
import sys
import tempfile
from contextlib import ExitStack, suppress
from pathlib import Path

import pandas as pd

from stream_stlf import StlfError
from stream_stlf.core.codec import decode
from stream_stlf.engine.meter import Meter
from stream_stlf.files import read_histories
from stream_stlf.files.fleet import read_fleet
from stream_stlf.settings.files import FileSettings
from stream_stlf.settings.mapping import MappingSettings
from stream_stlf.settings.meter import MeterSettings
from stream_stlf.settings.resolution import resolve
from stream_stlf.sources.ingest.mapping import Mapper
from testbed.schema_registry import SchemaRegistry, avro, record_of

_ODD = [
    b"\0",
    b"\xff",
    b"\xe9",
    b"\n",
    b"\r",
    b'"',
    b"\\",
    b",",
    b" ",
    b"=",
    b"[",
    b"{",
    b"-",
    b"9" * 30,
    b"1e999",
    b"\x80" * 9,
]
_AT = '"2024-01-01T00:00:00Z"'
_MESSAGES = [
    f'{{"meter":"a","timestamp":{_AT},"load":4.5,"temperature":3}}',
    f'{{"site":"s","issued":{_AT},"weather":[{{"timestamp":{_AT},"temperature":3}}]}}',
    f'{{"meter":"a","effect":{{"name":"t","start":{_AT},"end":null,"add":7}}}}',
    f'{{"meter":"a","source":"v","issued":{_AT},"forecast":[{{"timestamp":{_AT},"load":4}}]}}',
]
_FRAME = pd.DataFrame({"timestamp": pd.date_range("2024-01-01", periods=30, freq="h"), "load": [4.5, 6, 5] * 10})


def damaged(data, rng):
    data = bytearray(data)
    for _ in range(rng.choice((1, 1, 2, 5))):
        at, other = (rng.randrange(len(data) + 1) for _ in range(2))
        data[at : at + rng.choice((0, 1, 1, 4))] = rng.choice(
            (rng.choice(_ODD), rng.randbytes(1), b"", data[other : other + 20])
        )
    return bytes(data)


def mapping(**table):
    mapper = Mapper(MappingSettings.of_table(table))

    def read(data):
        assert all(each.reason != "engine_error" for each in mapper.map(data).refusals), data

    return read


def saved(write, **options):
    write(out := io.BytesIO(), **options)
    return out.getvalue()


def readers(stack):
    """By name: a maker of the reader, and sound inputs."""
    folder = Path(stack.enter_context(tempfile.TemporaryDirectory()))
    registry, schema = (
        stack.enter_context(SchemaRegistry()),
        record_of("r", meter="string", timestamp="long", load="double"),
    )

    def of_file(read):
        return lambda data: ((path := folder / "file").write_bytes(data), read(path))

    loads = of_file(lambda path: read_histories([path], FileSettings(clock="UTC")))
    examples = [
        path.read_bytes() for path in sorted(Path(__file__).with_name("files").glob("examples/*")) if path.is_file()
    ]
    return {
        "messages": (decode, [each.encode() for each in _MESSAGES]),
        "json": (mapping(), [_MESSAGES[0].encode()]),
        "lines": (
            mapping(format="influx"),
            [b'p,meter=a\\ b load=4i,note="x\\"y",on=t 1767225600\n# c\np,meter=c load=1.5 1767225600'],
        ),
        "avro": (
            mapping(format="avro", registry=registry.url),
            [registry.register(schema) + avro(schema, {"meter": "a", "timestamp": 1767225600, "load": 4.0})],
        ),
        "text": (loads, [_FRAME.to_csv().encode(), "\n".join(_MESSAGES[:2] * 3).encode(), *examples]),
        "binary": (
            loads,
            [
                saved(_FRAME.to_parquet),
                saved(_FRAME.to_excel),
                *(saved(_FRAME.to_csv, compression=each) for each in ("gzip", "zip")),
            ],
        ),
        "meter lists": (
            of_file(lambda path: read_fleet({"meter_list": str(path)}, {})),
            [b"meter,limit,timezone,portfolio,from\na,4,Europe/Paris,p,2024-01-01\nb,,,p,\n"],
        ),
        "events": (
            of_file(lambda path: read_fleet({"events": str(path)}, {})),
            [b"meter,start,end,name,add\na,2024-01-01,2024-01-02 06:00,t,7\n"],
        ),
        "settings": (
            of_file(lambda path: read_fleet((found := resolve({}, path)).values, found.overrides)),
            [b'limit = 4\nquantiles = [0.1, 0.9]\nretrain = "7d"\n[meters."a*"]\nschedule = "10:00"\n'],
        ),
        "snapshots": (Meter.restore, [Meter("m", MeterSettings(models=("naive",))).snapshot()]),
    }


def main(name, seed=0, rounds=1000):
    rng = random.Random(int(seed))
    with ExitStack() as stack:
        read, sound = readers(stack)[name]
        read(sound[0])
        for _ in range(int(rounds)):
            with suppress(StlfError):
                read(damaged(rng.choice(sound), rng))


if __name__ == "__main__":
    main(*sys.argv[1:])
