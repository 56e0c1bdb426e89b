"""State as plain data: arrays, scalars, and lists and dicts of them, under names that belong to the stored format."""

import functools
import operator
from collections.abc import Hashable, Mapping, Sequence
from enum import Enum
from typing import Any, ClassVar

import numpy as np

from stream_stlf.core.arrays import Array
from stream_stlf.exceptions import SnapshotError

State = dict[str, Any]
Labels = tuple[Sequence[Hashable], Sequence[Hashable]]
"""What the positions along an axis stood for, and what they stand for now."""


def stored(**attributes: str) -> Mapping[str, str]:
    """For each name in the stored format, the attribute that holds its value, such as `"spreads.profiles"`.

    An attribute may be renamed freely. A stored name changes only with a migration (`engine/storage/migrations.py`).
    """
    return attributes


class Stateful:
    """An object that continues identically once it is built with the same arguments and given its `state()`.

    The values in `_fixed` keep their type and, for arrays, their shape. That is checked on restoring, because kernels
    do not check bounds. One that is stored as None, by a migration, stays as it was built. The values in `_varying`
    may change shape, and the subclass checks them.
    """

    _fixed: ClassVar[Mapping[str, str]] = stored()
    _varying: ClassVar[Mapping[str, str]] = stored()

    def state(self) -> State:
        """The live values, not copies."""
        values = {name: self._at(path) for name, path in (*self._fixed.items(), *self._varying.items())}
        return {name: value.state() if isinstance(value, Stateful) else value for name, value in values.items()}

    def restore(self, state: State) -> None:
        """Take on a `state()`. Raises `SnapshotError` if it does not fit."""
        for name, path in self._fixed.items():
            present, value = self._at(path), state[name]
            if value is None:
                continue
            if isinstance(present, Stateful):
                present.restore(value)
            elif isinstance(present, np.ndarray):
                carry(value, present)
            elif isinstance(present, Enum):
                setattr(self, path, type(present)(value))
            else:
                expect(type(value) is type(present) or (type(value), type(present)) == (int, float), name)
                setattr(self, path, type(present)(value))
        for name, path in self._varying.items():
            setattr(self, path, state[name])

    def _at(self, path: str) -> Any:
        return _getter(path)(self)


_getter = functools.cache(operator.attrgetter)


def copied(value: Any) -> Any:
    """A state that shares nothing with its source. Restoring copies the arrays that change, so they are left."""
    if isinstance(value, dict):
        return {key: copied(each) for key, each in value.items()}
    return list(value) if isinstance(value, list) else value


def carry(old: Array, new: Array, *axes: Labels | None) -> None:
    """Copy `old` into `new`. Along an axis that has labels, only the positions whose label both have are copied.

    >>> new = np.zeros(3)
    >>> carry(np.array([1.0, 2.0]), new, (["burg", "naive"], ["naive", "arima", "burg"]))
    >>> new.tolist()
    [2.0, 0.0, 1.0]
    """
    fits = isinstance(old, np.ndarray) and old.dtype == new.dtype
    if fits and old.shape == new.shape and all(axis is None or axis[0] == axis[1] for axis in axes):
        new[...] = old
        return
    labelled = [axis or (range(size), range(size)) for axis, size in zip((*axes, *[None] * 4), new.shape, strict=False)]
    expect(fits and old.shape == tuple(len(was) for was, _ in labelled), "array")
    sources, targets = [], []
    for was, now in labelled:
        places = {label: place for place, label in enumerate(was)}
        sources.append(np.array([places[label] for label in now if label in places], np.int64))
        targets.append(np.array([place for place, label in enumerate(now) if label in places], np.int64))
    new[np.ix_(*targets)] = old[np.ix_(*sources)]


def expect(condition: object, part: str) -> None:
    """Refuse a snapshot unless `condition` holds for the named part of it."""
    if not condition:
        raise SnapshotError(f"the snapshot's {part} does not fit its settings")
