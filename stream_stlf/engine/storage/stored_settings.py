"""A meter's settings as its snapshot keeps them.

They are spelled in full, so that a later release with other defaults still reads those that the state was built with.
Of a long list of events, those that are long over are left out. A digest tells whether the present list is the same.
"""

import functools
import hashlib

import msgspec

from stream_stlf.settings.meter import MeterSettings

_FEW_SPANS = 256


def spelled(settings: MeterSettings, over_by: int) -> tuple[bytes, str | None]:
    """Their text, and the digest of their events if any that ended before `over_by` is left out."""
    return _spelled(settings, over_by if len(settings.spans) > _FEW_SPANS else 0)


def parsed(text: bytes, digest: str | None, present: MeterSettings | None) -> MeterSettings:
    """With all their events, if the `present` settings have the same."""
    if digest and present and digest == _digest(present):
        return msgspec.structs.replace(_parsed(text), spans=present.spans)
    return _parsed(text)


@functools.lru_cache(maxsize=256)
def _spelled(settings: MeterSettings, over_by: int) -> tuple[bytes, str | None]:
    of_each_name = set({span[2]: span for span in settings.spans}.values())  # A name is a variable of the models.
    kept = tuple(span for span in settings.spans if span[1] >= over_by or span in of_each_name)
    if len(kept) == len(settings.spans):
        return msgspec.json.encode(settings), None
    return msgspec.json.encode(msgspec.structs.replace(settings, spans=kept)), _digest(settings)


@functools.lru_cache(maxsize=256)
def _parsed(text: bytes) -> MeterSettings:
    return MeterSettings.parse(msgspec.json.decode(text))


def _digest(settings: MeterSettings) -> str:
    return hashlib.blake2b(msgspec.json.encode(settings.spans), digest_size=8).hexdigest()
