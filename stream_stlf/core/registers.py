"""A register's running total, in a file or a stream: which of its rises are energy that was used."""

import numpy as np

from stream_stlf.core.arrays import Doubles, Mask

NEIGHBOURS = 24
"""How many moves on either side of a fall say what a usual rise is."""
_LEAP = 5
"""A rise of so many times the usual one, next to a fall, is the other half of a glitch."""


def rises(totals: Doubles) -> Doubles:
    """From each total to the next. NaN at a reset or a rollover, and throughout a glitch.

    >>> rises(np.array([100.0, 102.0, 0.0, 107.0, 109.0, 1.0, 3.0])).tolist()
    [2.0, nan, nan, 2.0, nan, 2.0]
    """
    steps = np.diff(totals)
    return np.where((steps < 0) | _glitches(totals, steps), np.nan, steps) if steps.min(initial=0) < 0 else steps


def _glitches(register: Doubles, steps: Doubles) -> Mask:
    """The steps from a leap away, to zero or to a high value, until the register returns to where it was."""
    glitches = np.zeros(len(steps), np.bool_)
    moves = np.flatnonzero(steps)
    for index in np.flatnonzero(steps[moves] < 0).tolist():
        fall = moves[index]
        nearby = np.abs(steps[moves[max(0, index - NEIGHBOURS) : index + NEIGHBOURS]])
        leap = _LEAP * np.sort(nearby)[(len(nearby) - 1) // 3]
        if index + 1 < len(moves) and register[moves[index + 1] + 1] >= register[fall]:
            glitches[fall : moves[index + 1] + 1] |= steps[moves[index + 1]] > leap
        if index and register[fall + 1] >= register[moves[index - 1]]:
            glitches[moves[index - 1] : fall] |= steps[moves[index - 1]] > leap
    return glitches
