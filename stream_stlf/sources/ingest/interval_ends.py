"""From the end of an interval to its start, with no memory of earlier messages."""

from collections.abc import Collection
from itertools import pairwise

from stream_stlf.settings.values import HOUR, MINUTE

_SLOW = 5 * MINUTE
"""From this length on, stamps are taken to be meant for whole minutes."""


def length_shown(ends: Collection[int]) -> int | None:
    """The length of the intervals that one meter's stamps in one message end, if they show it.

    It is their shortest spacing, since a missing reading only lengthens one. It must divide an hour and the other
    spacings.

    >>> length_shown([1800, 3601, 7200]), length_shown([1800]), length_shown([0, 7200]), length_shown([0, 1800, 4500])
    (1800, None, None, None)
    """
    spacings = [later - earlier for earlier, later in pairwise(sorted(set(ends)))]
    if not spacings:
        return None
    if min(spacings) > _SLOW - MINUTE // 2:
        spacings = [round(spacing / MINUTE) * MINUTE for spacing in spacings]
    length = min(spacings)
    return None if any(span % length for span in (HOUR, *spacings)) else length


def start_of(end: int, length: int) -> int:
    """The start of an interval. As in files, 00:29:59 and 00:29 both end the half hour.

    >>> start_of(3600, 1800), start_of(3599, 1800), start_of(3540, 1800)
    (1800, 1800, 1800)
    """
    short = -end % _SLOW
    return end - length + (short if length >= _SLOW and short in (1, MINUTE) else 0)
