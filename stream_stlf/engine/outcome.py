"""What became of a message."""

from enum import StrEnum


class Outcome(StrEnum):
    """What became of a message.

    >>> from stream_stlf import Forecaster
    >>> forecaster = Forecaster(models="naive", interval="1h")
    >>> [str(forecaster.learn("m", f"2026-01-05T{hour:02}:00Z", 400.0)) for hour in (0, 1, 2, 2)]
    ['accepted', 'accepted', 'accepted', 'duplicate']
    """

    ACCEPTED = "accepted"
    FLAGGED = "flagged"
    """Not learned: a spike, a dropout, a stuck meter, or an amount that covers several hours."""
    HELD = "held"
    """Stamped ahead of the meter, past a gap. It is used once a second reading confirms the jump."""
    DUPLICATE = "duplicate"
    LATE = "late"
    CORRECTED = "corrected"
    EXPIRED = "expired"
    """Older than the window."""
    COUNTED = "counted"
    """For a meter without models, which only counts in its portfolios."""
    WEATHER = "weather"
    EFFECT = "effect"
    OUTSIDE = "outside"
    """Somebody else's forecast."""
