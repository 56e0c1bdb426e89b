"""A feed in another system's format, for `stlf ingest` to map."""

from collections import Counter
from collections.abc import Iterator, Sequence
from string import Template

import numpy as np

from stream_stlf.core.codec import decode
from stream_stlf.core.history import History
from stream_stlf.core.messages import Reading, format_stamp
from stream_stlf.exceptions import MessageError, SettingsError
from stream_stlf.settings.simulation import FaultSettings
from stream_stlf.simulators.faults import faulty_records
from stream_stlf.simulators.replay import Record


def feed_of(
    histories: Sequence[History], faults: FaultSettings, message: str | None, injected: Counter[str] | None = None
) -> Iterator[Record]:
    """`faulty_records`, with each reading written into the template `message`, if there is one."""
    records = faulty_records(histories, faults, injected)
    if message is None:
        return records
    if any(each.weather_forecasts or each.site_weather for each in histories):
        raise SettingsError("a feed with --message has only readings, and cannot hold weather forecasts")
    intervals = {each.meter: int(np.diff(each.stamps).min()) for each in histories if len(each.stamps) > 1}
    template = Template(message)
    return (_rewritten(record, template, intervals) for record in records if record.value is not None)


def _rewritten(record: Record, template: Template, intervals: dict[str, int]) -> Record:
    """A damaged record stays as it is."""
    try:
        reading = decode(record.value or b"")
    except MessageError:
        return record
    assert isinstance(reading, Reading)
    text = template.substitute(
        meter=reading.meter,
        timestamp=format_stamp(reading.stamp),
        start=reading.stamp,
        end=reading.stamp + intervals.get(reading.meter, 0),
        load=reading.load,
        temperature=reading.weather.get("temperature", "null"),
    )
    return record._replace(value=text.encode())
