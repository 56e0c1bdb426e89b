"""Wrong weather: a sensor that is stuck, has jumped to another unit, or gives noise."""

import math
from enum import StrEnum

from stream_stlf.core.arrays import Singles
from stream_stlf.core.messages import Variable
from stream_stlf.core.state import Stateful, stored

# Sizes are in multiples of the variable's `spread`, which is 3 °C for temperature.
_JUMP, _RETURN, _DAILY_WIDENING = 6.0, 3.0, 0.25
"""How far from the expected a value goes astray; how near it must come back; and how both widen with each day
since a value was believed."""
_STUCK_HOURS, _STUCK_HOURS_AFTER_STEP, _STEP = 20.0, 4.0, 2.0
"""How long one value may repeat; and how long if it began with a step of this size."""
_DAILY_SWING = 0.7
"""Only a variable whose daily profile spans this much can be stuck."""
_NOISE, _NOISE_HOURS = 1.5, 12.0
"""The mean step from one value to the next, over these hours, that no weather makes."""


class Condition(StrEnum):
    """A sensor is SOUND unless one of the tests holds, and is so again as soon as none does."""

    SOUND = "sound"
    STUCK = "stuck"
    ASTRAY = "astray"
    NOISY = "noisy"


class Sensor(Stateful):
    """Judges one source's observations of one variable. Sensitivity divides its limits."""

    _fixed = stored(
        condition="condition", last="_last", repeats="repeats", first_step="_first_step", noise="_noise",
        believed="believed", believed_at="_believed_at", judged="judged",
    )  # fmt: skip

    def __init__(self, variable: Variable, per_day: int, sensitivity: float) -> None:
        self._per_day, self._sensitivity = per_day, sensitivity
        self._spread = variable.spread / sensitivity if sensitivity else math.inf
        self.condition, self.repeats = Condition.SOUND, 0
        self._last = self._first_step = self._noise = 0.0
        self.believed = self._believed_at = 0
        """How many values have been believed, and the step of the last."""
        self.judged = -1

    def believes(self, step: int, value: float, expected: float, profile: Singles) -> bool:
        """Judge the observation of a step. `profile` is the variable's usual day."""
        move = abs(value - self._last) if self.believed else 0.0
        self._last, self.repeats = value, 1 if move else self.repeats + 1
        self._first_step, self.judged = move or self._first_step, step
        self._noise += (min(move, _JUMP * self._spread) - self._noise) * 24.0 / self._per_day / _NOISE_HOURS
        if self.repeats > 1 and self._is_stuck(profile):
            self.condition = Condition.STUCK
        elif self._noise > _NOISE * self._spread:
            self.condition = Condition.NOISY
        elif abs(value - expected) > _RETURN * self._spread and self._is_astray(step, abs(value - expected)):
            self.condition = Condition.ASTRAY
        else:
            self.condition, self.believed, self._believed_at = Condition.SOUND, self.believed + 1, step
        return self.condition is Condition.SOUND

    def _is_stuck(self, profile: Singles) -> bool:
        hours = _STUCK_HOURS_AFTER_STEP if self._first_step > _STEP * self._spread else _STUCK_HOURS
        if self.repeats * 24 * self._sensitivity <= hours * self._per_day:
            return False
        return self.condition is Condition.STUCK or float(profile.max() - profile.min()) > _DAILY_SWING * self._spread

    def _is_astray(self, step: int, miss: float) -> bool:
        """A sensor is doubted for no longer than it was believed: its first values may have been the wrong ones."""
        doubted = step - self._believed_at
        limit = (_JUMP if self.condition is Condition.SOUND else _RETURN) + _DAILY_WIDENING * doubted / self._per_day
        return miss > limit * self._spread and doubted <= self.believed
