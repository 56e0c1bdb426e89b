"""What was known at some time: from files, and from the topic, which has every message and the time when it came."""

from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from contextlib import closing
from dataclasses import replace
from fnmatch import fnmatchcase
from typing import Any

import numpy as np

from stream_stlf.core.history import History
from stream_stlf.core.messages import Arrival, Reading, SiteWeather, format_stamp
from stream_stlf.exceptions import SettingsError
from stream_stlf.settings.analysis import PastSettings
from stream_stlf.settings.meter import FleetSettings
from stream_stlf.settings.servers import KafkaSettings
from stream_stlf.settings.service import DecodingSettings
from stream_stlf.settings.values import HOUR


def known(
    histories: Sequence[History], fleet: FleetSettings, values: Mapping[str, Any], say: Callable[[str], None]
) -> list[History]:
    """The files' histories as the `PastSettings` among the `values` ask for them."""
    past = PastSettings.among(values)
    found = {each.meter: each for each in histories if fnmatchcase(each.meter, past.match)}
    if past.from_topic:
        for meter, (arrivals, is_cut) in _recorded(past, fleet, values).items():
            history = found.get(meter) or History(meter, np.empty(0, np.int64), np.empty(0))
            first = next((each.message.stamp for each in arrivals if isinstance(each.message, Reading)), None)
            if is_cut and first is not None and first > history.stamps.max(initial=0) + HOUR:
                say(
                    f"stlf: the topic no longer reaches back to its start, and has meter {meter!r} only from "
                    f"{format_stamp(first)}. So the result can differ from what was published. Give older "
                    "readings as FILE"
                )
            found[meter] = replace(history, recorded=arrivals)
    if not found:
        raise SettingsError(
            f"no meter matches {past.match!r}" if past.match != "*" else "the topic had no readings then"
        )
    then = [each.known_by(past.last_known(fleet.of(each.meter).timezone or "UTC")) for each in found.values()]
    if past.from_topic and not any(arrival.time <= each.as_of for each in then for arrival in each.recorded):
        say(f"stlf: nothing for these meters had arrived in the topic{' by --as-of' * bool(past.as_of)}")
    return then


def _recorded(
    past: PastSettings, fleet: FleetSettings, values: Mapping[str, Any]
) -> dict[str, tuple[list[Arrival], bool]]:
    """Each meter's messages, among those of its site; and whether its partition has lost its first messages."""
    from stream_stlf.service.broker.clients import reaching
    from stream_stlf.service.worker.backlog import Backlog
    from stream_stlf.service.worker.whole_topic import WholeTopic

    def backlog(number: int) -> Backlog:
        return Backlog(
            number,
            decoding,
            fleet.inputs,
            lambda meter: fnmatchcase(meter, past.match) and fleet.by_pattern(meter).models,
        )

    decoding, meters, cut = DecodingSettings.among(values), defaultdict[str, list[Arrival]](list), set[str]()
    sites = defaultdict[tuple[int, str | None], list[Arrival]](list)
    met = defaultdict[tuple[int, str], int](int)  # how many of its site's messages in that partition
    with reaching(KafkaSettings.among(values)) as clients, closing(WholeTopic(clients, backlog)) as topic:
        for entry in topic.to_its_end():
            number, message, time = entry.record.partition, entry.message, entry.time or topic.newest / 1000
            if isinstance(message, SiteWeather):
                sites[number, message.site].append(Arrival(time, message, True))
            elif message is not None:
                own, of_site = meters[message.meter], sites[number, fleet.of(message.meter).site_name]
                own += of_site[met[number, message.meter] :]
                own.append(Arrival(time, message, True))
                met[number, message.meter] = len(of_site)
                if topic.earliest[number]:
                    cut.add(message.meter)
    return {meter: (arrivals, meter in cut) for meter, arrivals in sorted(meters.items())}
