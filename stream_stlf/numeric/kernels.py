"""How kernels are compiled, and the small ones that many share.

Loops run over slices from index 0: the compiler can then prove that no index is negative, and vectorises them.
"""

import functools
import threading
from collections.abc import Callable
from typing import Any, TypeVar, cast

import numpy as np

from stream_stlf.core.arrays import Array
from stream_stlf.numeric import jit
from stream_stlf.numeric.arguments import CheckingCompiler, declared_type

_Function = TypeVar("_Function", bound=Callable[..., Any])

_FIRST_CALL = threading.Lock()


def kernel(function: _Function) -> _Function:
    """Compile on first use, and keep the machine code on disk."""
    return cast(_Function, jit.inlinable(functools.partial(jit.for_python(function)), function))


def entry(function: _Function) -> _Function:
    """A kernel that Python calls for every reading. Arguments of other types than it declares raise `TypeError`.

    Dispatching on the types of a named structure, and counting references to its arrays, would take longer than most
    of these run. So it is compiled once, and may not allocate or take an array from another kernel: it has `scratch`.
    """
    dispatcher = jit.for_python(function, allocates=False, pipeline_class=CheckingCompiler)

    def first_call(*arguments: Any) -> Any:
        with _FIRST_CALL:
            if call.func is first_call:
                code = dispatcher.compile(tuple(map(declared_type, function.__annotations__.values(), arguments)))
                call.__setstate__((code, (), None, vars(call)))
        return call(*arguments)

    call: Any = functools.partial(first_call)  # It can be pointed at the machine code, and then adds no Python call.
    return cast(_Function, jit.inlinable(call, function, allocates=False))


def inlined(function: _Function) -> _Function:
    """A kernel for other kernels to call. It may not allocate or return an array, and so counts no references."""
    return cast(_Function, jit.inlinable(functools.partial(jit.for_python(function)), function, allocates=False))


@inlined
def add_scaled(out: Array, factor: Any, values: Array) -> None:
    """out += factor · values, over the length of `out`."""
    for i in range(len(out)):
        out[i] += factor * values[i]


@inlined
def copy_into(out: Array, values: Array) -> None:
    for i in range(len(out)):
        out[i] = values[i]


@inlined
def dot(left: Array, right: Array) -> float:
    """Over the length of `left`."""
    total = 0.0
    for i in range(len(left)):
        total += left[i] * right[i]
    return total


@inlined
def push(recent: Array, value: float) -> None:
    """Drop the oldest value and append `value`."""
    for i in range(len(recent) - 1):
        recent[i] = recent[i + 1]
    recent[len(recent) - 1] = value


@inlined
def smooth(source: Array, rate: float, value: float, out: Array) -> float:
    """A first-order lag from `value`: out[t] = out[t−1] + rate · (source[t] − out[t−1]). Returns the last of them.

    It goes two steps at a time, since each must wait for the one before.
    """
    keep = 1.0 - rate
    for t in range(len(out) // 2):
        first, second = rate * source[2 * t], rate * source[2 * t + 1]
        out[2 * t], value = keep * value + first, keep * keep * value + (keep * first + second)
        out[2 * t + 1] = value
    if len(out) % 2:
        out[len(out) - 1] = value = keep * value + rate * source[len(out) - 1]
    return value


@inlined
def tanh(x: float) -> float:
    """Lambert's continued fraction, cut after eleven terms: within 1e-6 of tanh, and several times faster."""
    x = min(max(x, -7.5), 7.5)
    s = x * x
    s2 = s * s
    above = (13749310575.0 + 1964187225.0 * s) + s2 * ((64324260.0 + 675675.0 * s) + s2 * (2145.0 + s))
    below = (13749310575.0 + 6547290750.0 * s) + s2 * ((413513100.0 + 7567560.0 * s) + s2 * (45045.0 + 66.0 * s))
    return x * above / below


@inlined
def single_tanh(x: np.float32) -> np.float32:
    """The same fraction cut after nine terms, in single precision: within 1e-5."""
    single = np.float32
    x = min(max(x, single(-6.3)), single(6.3))
    s = x * x
    above = (single(34459425) + single(4729725) * s) + s * s * ((single(135135) + single(990) * s) + s * s)
    below = (single(34459425) + single(16216200) * s) + s * s * (
        (single(945945) + single(13860) * s) + single(45) * s * s
    )
    return x * above / below
