"""What an expression finds, as an id, a number, a time or a length of time. Each raises `MessageError`."""

import math
import re
from datetime import datetime, tzinfo
from decimal import Decimal
from typing import Any
from uuid import UUID

from stream_stlf.core.codec import Reason, meter_key, parse_stamp
from stream_stlf.core.messages import MAX_STAMP
from stream_stlf.exceptions import MessageError, SettingsError
from stream_stlf.settings.values import DAY, HOUR, MINUTE, seconds
from stream_stlf.sources.ingest.refusals import IngestReason

_NUMERAL = re.compile(r"\s*[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d{1,3})?\s*", re.ASCII)
_LONGEST_NUMERAL = 100
_FIRST_EPOCH = 631_152_000
"""1990. From then to 2200 no number is a time in two units, and 202601051030 is not taken for milliseconds."""
_ISO_DURATION = re.compile(r"PT(?:(\d{1,2})H)?(?:(\d{1,4})M)?(?:(\d{1,5})S)?")


def as_meter(value: Any) -> str:
    """A meter's id, from text or a whole number."""
    if type(value) not in (str, int, UUID):
        raise MessageError(Reason.BAD_METER, f"{_shown(value)} is neither text nor a whole number")
    meter_key(meter := str(value))
    return meter


def as_number(value: Any, scale: Decimal | None = None) -> float:
    """A number, perhaps in quotes, or NaN where none is given. Scaling is decimal, so that it adds no stray digits.

    >>> as_number("1009", Decimal("0.001")), 1009 * 0.001, as_number("")
    (1.009, 1.0090000000000001, nan)
    """
    if type(value) is float and scale is None:
        return value
    if value is None or (_is_short_text(value) and value.strip().lower() in ("", "nan", "null")):
        return math.nan
    if not _is_number(value):
        raise MessageError(Reason.BAD_NUMBER, f"{_shown(value)} is not a number")
    return float(Decimal(str(value)) * (scale or 1))


def as_stamp(value: Any, clock: tzinfo | None) -> int:
    """ISO 8601, or seconds to nanoseconds since 1970. `clock` is the zone of a time that has none.

    >>> as_stamp("2025-12-31T24:00Z", None), as_stamp(1767225600123, None), as_stamp("1767225600.5", None)
    (1767225600, 1767225600, 1767225600)
    """
    if _is_number(value):
        count = Decimal(value) if isinstance(value, str) else value
        for per_second in (1, 10**3, 10**6, 10**9):
            if _FIRST_EPOCH * per_second <= count < MAX_STAMP * per_second:
                return int(count // per_second)
        raise MessageError(Reason.BAD_STAMP, f"{_shown(value)} is no time from 1990 to 2200, in seconds to nanoseconds")
    if isinstance(value, datetime):
        value = value.isoformat()
    if not isinstance(value, str):
        raise MessageError(Reason.BAD_STAMP, f"{_shown(value)} is not a time")
    if value[11:16] == "24:00":  # the end of a day
        return parse_stamp(f"{value[:11]}23{value[13:]}", clock) + HOUR
    return parse_stamp(value, clock)


def as_length(value: Any) -> int:
    """An interval's length in seconds.

    >>> as_length(900), as_length("15m"), as_length("PT15M")
    (900, 900, 900)
    """
    try:
        text = value if _is_short_text(value) else ""
        if iso := _ISO_DURATION.fullmatch(text):
            length = float(HOUR * int(iso[1] or 0) + MINUTE * int(iso[2] or 0) + int(iso[3] or 0))
        else:
            length = as_number(value) if _is_number(value) else seconds(text)
    except SettingsError:
        length = math.nan
    if not (1 <= length <= DAY and length.is_integer()):
        raise MessageError(IngestReason.NO_INTERVAL, f"{_shown(value)} is not a length like 900, 15m or PT15M")
    return int(length)


def _is_number(value: Any) -> bool:
    return type(value) in (int, float, Decimal) or (_is_short_text(value) and _NUMERAL.fullmatch(value) is not None)


def _is_short_text(value: Any) -> bool:
    return isinstance(value, str) and len(value) <= _LONGEST_NUMERAL


def _shown(value: Any) -> str:
    """In a time that does not grow with the value, which all the records of a message may share."""
    if isinstance(value, list | dict):
        return "a list" if isinstance(value, list) else "an object"
    return repr(value[:64] if isinstance(value, str | bytes) else value)[:64]
