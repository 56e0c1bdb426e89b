"""State as plain data: arrays, scalars, and lists and dicts of them."""

from typing import Any, ClassVar

import numpy as np

from stream_stlf.exceptions import SnapshotError

State = dict[str, Any]


class Stateful:
    """An object that continues identically once it is built with the same arguments and given its `state()`.

    The attributes named in `_fixed` keep their type and, for arrays, their shape. That is checked on restoring,
    because kernels do not check bounds. Those in `_varying` may change shape, and the subclass checks them.
    """

    _fixed: ClassVar[tuple[str, ...]] = ()
    _varying: ClassVar[tuple[str, ...]] = ()

    def state(self) -> State:
        """The live values, not copies."""
        values = {name: getattr(self, name) for name in self._fixed + self._varying}
        return {name: value.state() if isinstance(value, Stateful) else value for name, value in values.items()}

    def restore(self, state: State) -> None:
        for name in self._fixed:
            present, stored = getattr(self, name), state[name]
            if isinstance(present, Stateful):
                present.restore(stored)
            else:
                expect(_is_like(stored, present), f"{type(self).__name__}.{name}")
                setattr(self, name, stored)
        for name in self._varying:
            setattr(self, name, state[name])


def expect(condition: object, part: str) -> None:
    if not condition:
        raise SnapshotError(f"the snapshot's {part} does not fit its settings")


def _is_like(stored: object, present: object) -> bool:
    if isinstance(present, np.ndarray):
        return isinstance(stored, np.ndarray) and stored.dtype == present.dtype and stored.shape == present.shape
    return type(stored) is type(present)
