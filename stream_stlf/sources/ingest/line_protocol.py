"""InfluxDB's line protocol: `measurement,tag=text field=value,field="text" timestamp`.

No pattern here goes back over what it has matched, so the time taken is in proportion to the length.
"""

import re
from typing import Any

from stream_stlf.core.codec import check_size
from stream_stlf.exceptions import MessageError
from stream_stlf.sources.ingest.refusals import IngestReason

_NAME, _STRING = r"(?:[^,= \n\\]++|\\[^\n])++", r'"(?:[^"\\]++|\\.)*+"'
_VALUE = rf'{_STRING}|[^,\s"]++'
_POINT = re.compile(
    rf"((?:[^, \n\\]++|\\[^\n])++)((?:,{_NAME}={_NAME})*+) ++({_NAME}=(?:{_VALUE})(?:,{_NAME}=(?:{_VALUE}))*+)"
    r"(?: ++(-?[0-9]{1,19}))?[ \t\r]*+(?:\n|\Z)",
    re.DOTALL,
)
_TAG, _FIELD = re.compile(f",({_NAME})=({_NAME})"), re.compile(f",?({_NAME})=({_VALUE})", re.DOTALL)
_BLANKS, _LINE = re.compile(r"(?:\s++|#[^\n]*+)*+"), re.compile(r"[^\n]*+")
_NUMBER = re.compile(r"([+-]?[0-9]{1,20})[iu]|[+-]?(?:[0-9]++\.?[0-9]*+|\.[0-9]++)(?:[eE][+-]?[0-9]++)?")
_NOT_UTF8 = re.compile("[\udc80-\udcff]")
_TRUTHS = dict.fromkeys(("t", "T", "true", "True", "TRUE"), True) | dict.fromkeys(
    ("f", "F", "false", "False", "FALSE"), False
)


def read_lines(value: bytes, headers: object = ()) -> list[Any]:
    """The points, with a `MessageError` for each bad line. Tags and fields can be found by their own names too.

    >>> (point,) = read_lines(b"power,meter=a watts=4i 1767225600")
    >>> point["measurement"], point["tags"], point["watts"], point["timestamp"]
    ('power', {'meter': 'a'}, 4, 1767225600)
    """
    check_size(value)
    text, at, points = value.decode(errors="surrogateescape"), 0, list[Any]()
    while (at := _end(_BLANKS, text, at)) < len(text):
        found = _POINT.match(text, at)
        line = text[at : (at := found.end() if found else _end(_LINE, text, at))]
        try:
            if not found or _NOT_UTF8.search(line):
                raise ValueError("it is not UTF-8" if found else "it is not `name,tag=text field=value timestamp`")
            points.append(_point(*found.groups()))
        except ValueError as error:
            points.append(
                MessageError(IngestReason.BAD_LINE, f"{line[:120].encode(errors='surrogateescape')!r}: {error}")
            )
    return points


def _point(measurement: str, of_tags: str, of_fields: str, stamp: str | None) -> dict[str, Any]:
    tags = {_plain(key): _plain(text) for key, text in _TAG.findall(of_tags)}
    fields = {_plain(key): _field(text) for key, text in _FIELD.findall(of_fields)}
    time = stamp and int(stamp)
    whole = {"measurement": _plain(measurement), "tags": tags, "fields": fields, "time": time}
    return {"timestamp": time, **tags, **fields, **whole}


def _field(text: str) -> Any:
    if text.startswith('"'):
        return re.sub(r'\\(["\\])', r"\1", text[1:-1])
    if number := _NUMBER.fullmatch(text):
        return int(number[1]) if number[1] else float(text)
    if text not in _TRUTHS:
        raise ValueError(f"{text[:40]!r} is no number, truth value or quoted string")
    return _TRUTHS[text]


def _plain(name: str) -> str:
    return re.sub(r"\\([,= ])", r"\1", name) if "\\" in name else name


def _end(pattern: re.Pattern[str], text: str, at: int) -> int:
    return found.end() if (found := pattern.match(text, at)) else at
