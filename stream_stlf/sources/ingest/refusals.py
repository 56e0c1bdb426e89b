"""Why a foreign message cannot be used, now or ever."""

from enum import StrEnum

from stream_stlf.exceptions import StlfError


class IngestReason(StrEnum):
    """The reasons for a dead letter that `stlf ingest` adds to those of a worker."""

    BAD_AVRO = "bad_avro"
    BAD_SCHEMA = "bad_schema"
    BAD_LINE = "bad_line"
    NO_INTERVAL = "no_interval"


class RegistryOutage(StlfError):
    """The schema registry does not answer as it should. That is no fault of the message, which has to wait."""
