"""`stlf dead-letters`."""

import json
import sys
from collections import Counter
from typing import TYPE_CHECKING, Annotated

import typer

from stream_stlf.cli.app import command
from stream_stlf.settings.group import refuse_unknown
from stream_stlf.settings.servers import KafkaSettings

if TYPE_CHECKING:
    from collections.abc import Iterable

    from stream_stlf.service.broker.clients import Clients
    from stream_stlf.service.broker.dead_letters import DeadLetter


@command("dead-letters")
def dead_letters(
    kafka: KafkaSettings,
    reason: Annotated[list[str] | None, typer.Option(metavar="A,B", help="Only letters with these reasons.")] = None,
    meter: Annotated[str | None, typer.Option(metavar="ID", help="Only letters with this key.")] = None,
    since: Annotated[
        str | None, typer.Option(metavar="DURATION", help="Only messages that were sent this recently.")
    ] = None,
    each: Annotated[bool, typer.Option("--list", help="Print every letter, as a line of JSON.")] = False,
    resend: Annotated[bool, typer.Option("--resend", help="Send the letters to the topic of readings again.")] = False,
) -> None:
    """Count the messages that could not be used, by reason; list them; or send them again."""
    import time

    from stream_stlf.core.codec import Reason
    from stream_stlf.service.broker.clients import reaching
    from stream_stlf.service.broker.dead_letters import read_letters
    from stream_stlf.settings.values import seconds
    from stream_stlf.sources.ingest.refusals import IngestReason

    reasons = {name.strip() for given in reason or () for name in given.split(",")}
    refuse_unknown(reasons, [known.value for known in (*Reason, *IngestReason)], "reason")
    earliest = time.time() - seconds(since) if since else 0
    with reaching(kafka) as clients:
        letters = (
            letter
            for letter in read_letters(clients)
            if (not reasons or letter.reason in reasons)
            and (meter is None or letter.key == meter.encode())
            and letter.time >= int(earliest)
        )
        if resend:
            _resend(letters, clients)
        elif each:
            _list(letters)
        else:
            _count(letters)


def _count(letters: "Iterable[DeadLetter]") -> None:
    counts, examples = Counter[str](), {}
    for letter in letters:
        counts[letter.reason] += 1
        examples[letter.reason] = letter.detail
    print(f"{'reason':<18}{'letters':>8}  latest")
    for reason, count in counts.most_common():
        print(f"{_printable(reason):<18}{count:>8}  {_printable(examples[reason])}")


def _list(letters: "Iterable[DeadLetter]") -> None:
    from stream_stlf.core.messages import MAX_STAMP, format_stamp

    for letter in letters:
        fields = {"reason": letter.reason, "detail": letter.detail, "partition": letter.partition}
        fields |= {"offset": letter.offset, "time": format_stamp(min(letter.time, MAX_STAMP))}
        fields |= {"source_topic": letter.source_topic} if letter.source_topic else {}
        key, value = (
            raw if raw is None else raw.decode(errors="backslashreplace") for raw in (letter.key, letter.value)
        )
        print(json.dumps(fields | {"key": key, "value": value, "truncated": letter.truncated}))


def _resend(letters: "Iterable[DeadLetter]", clients: "Clients") -> None:
    """Each goes back to the partition it came from, where its meter's other messages are."""
    from stream_stlf.service.broker.producer import Producer

    truncated = foreign = 0
    with Producer(clients) as producer:
        for letter in letters:
            if letter.source_topic:
                foreign += 1
                continue
            if letter.truncated:
                truncated += 1
                continue
            exists = letter.partition is not None and letter.partition < producer.partitions
            producer.send(letter.key, letter.value, letter.partition if exists else None, headers=letter.headers)
    skipped = f"; {truncated} were too large to be kept whole, and were not" if truncated else ""
    skipped += f"; {foreign} are in a foreign format, for stlf ingest --resend" if foreign else ""
    print(f"resent {producer.sent} letters to {clients.settings.topic}{skipped}", file=sys.stderr)


def _printable(text: str) -> str:
    return text if text.isprintable() else ascii(text)
