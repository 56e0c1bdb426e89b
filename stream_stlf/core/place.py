"""Which of a topic's messages a meter's state has had."""

import msgspec

from stream_stlf.core.messages import Message, Reading, WeatherForecast


class Place(msgspec.Struct, frozen=True, array_like=True, gc=False):
    """In the topic with the id `topic`: by partition, the messages before `offsets`, the latest of them sent at `time`.

    History from a file has no offsets. It stands for all that had been sent by `history_at`, and is stamped up to
    `history_until`. Times are Kafka's, in milliseconds.
    """

    topic: str = ""
    offsets: dict[int, int] = {}
    time: int = 0
    history_until: int = -1
    history_at: int = 0
    heard: int = 0
    """When the last new reading arrived."""

    @property
    def mark(self) -> int:
        """A number that changes with every message, by which an older state is told from the present one."""
        return sum(self.offsets.values())

    def offset(self, topic: str, partition: int) -> int:
        """Where reading has to go on."""
        return self.offsets.get(partition, 0) if topic == self.topic else 0

    def has_had(self, message: Message, topic: str, partition: int, offset: int, time: int) -> bool:
        """A log that was cut gives out its offsets again, but to later messages."""
        if time <= self.time and offset < self.offset(topic, partition):
            return True
        return (
            time <= self.history_at
            and isinstance(message, Reading | WeatherForecast)
            and _last_stamp(message) <= self.history_until
        )

    def after(self, topic: str, partition: int, offset: int, time: int, heard: int) -> "Place":
        """The place when the messages before `offset` have been had too."""
        offsets = (self.offsets if topic == self.topic else {}) | {partition: offset}
        return Place(topic, offsets, max(self.time, time), self.history_until, self.history_at, heard or self.heard)


def _last_stamp(message: Reading | WeatherForecast) -> int:
    return message.stamp if isinstance(message, Reading) else max(message.stamps)
