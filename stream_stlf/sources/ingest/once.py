"""What `stlf ingest` does once, outside the consumer group: try a mapping, and give dead letters another chance."""

from collections.abc import Iterator
from contextlib import closing

from kafka import KafkaAdminClient, KafkaConsumer, TopicPartition
from kafka.consumer.fetcher import ConsumerRecord

from stream_stlf.core.codec import Reason
from stream_stlf.exceptions import MessageError, StlfError
from stream_stlf.service.broker.clients import Clients
from stream_stlf.service.broker.dead_letters import read_letters, retained
from stream_stlf.service.broker.topics import describe
from stream_stlf.sources.ingest.mapping import Mapped, Mapper


def first_messages(source: Clients, mapper: Mapper) -> Iterator[tuple[ConsumerRecord, Mapped]]:
    """The topic's messages from the oldest on, and what each becomes. Nothing is written, not even an offset."""
    name = source.settings.topic
    with closing(source.open(KafkaAdminClient)) as admin:
        topic = describe(admin, name)
    if topic is None:
        raise StlfError(f"Kafka at {source.address}: the topic {name} does not exist")
    with closing(source.open(KafkaConsumer, auto_offset_reset="earliest", fetch_max_wait_ms=50)) as consumer:
        for record in retained(consumer, [TopicPartition(name, number) for number in range(topic.partitions)]):
            yield record, mapper.map(record.value, record.key, record.headers)


def letters_again(clients: Clients, source_topic: str, mapper: Mapper) -> Iterator[Mapped]:
    """What each dead letter from the foreign topic becomes now."""
    cut = Mapped(refusals=[MessageError(Reason.TOO_LARGE, "the letter was not kept whole")])
    for letter in read_letters(clients):
        if letter.source_topic == source_topic:
            yield cut if letter.truncated else mapper.map(letter.value, letter.key, letter.headers)
