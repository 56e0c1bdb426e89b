"""How the machine code of an `entry` checks its arguments, in a few instructions each.

numba checks types in its dispatcher, which is what an entry does without. Left to itself, the code would then read
an array of another type or order as if it were right.
"""

import functools
import typing
from typing import Any

import numba
import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.compiler import Compiler
from numba.core.pythonapi import NativeValue, PythonAPI
from numba.np.numpy_support import as_dtype

_BYTE, _INT, _WORD = ir.IntType(8), ir.IntType(32), cgutils.intp_t
_DTYPE = ir.LiteralStructType([_WORD, _WORD, _WORD, _BYTE, _BYTE, _BYTE])
_KIND, _BYTE_ORDER = 3, 5
_ARRAY = ir.LiteralStructType([_WORD, _WORD, _WORD, _INT, _WORD, _WORD, _WORD, _DTYPE.as_pointer(), _INT])
_RANK, _DESCRIPTION, _FLAGS = 3, 7, 8
"""The beginnings of numpy's `PyArray_Descr` and `PyArrayObject`, which are fixed by its ABI, and fields of them."""
_C_ORDER, _WRITEABLE = 0x1, 0x400
_ROOM_FOR_ANY_RANK = 8 + 2 * 64


_SCALARS = {float: numba.float64, int: numba.int64, bool: numba.boolean}


def declared_type(hint: Any, value: Any) -> Any:
    """The type to compile a parameter for. Its annotation decides; `value` adds what that leaves open, like a rank."""
    if hint in _SCALARS:
        return _SCALARS[hint]
    if hints := isinstance(value, tuple) and getattr(hint, "__annotations__", None):
        return types.BaseTuple.from_types(list(map(declared_type, hints.values(), value)), hint)
    if not isinstance(value, np.ndarray):
        return numba.typeof(value)
    (item,) = typing.get_args(typing.get_args(hint)[-1])
    dtype = numba.from_dtype(value.dtype if item is Any else np.dtype(item))
    return types.Array(dtype, value.ndim, "C", readonly=not value.flags.writeable)


class CheckingCompiler(Compiler):  # type: ignore[misc]
    """numba's compiler, whose code raises `TypeError` for an argument that it was not compiled for."""

    def define_pipelines(self) -> Any:
        context = self.state.targetctx = self.state.targetctx.subtarget()
        context.get_python_api = lambda builder: _CheckingApi(context, builder)
        return super().define_pipelines()


class _CheckingApi(PythonAPI):  # type: ignore[misc]
    def to_native_value(self, kind: Any, value: Any) -> Any:
        if isinstance(kind, types.Array):
            fits, wanted = self._is_array_of(kind, value), f"a C-ordered {kind.ndim}-d array of {kind.dtype}"
        elif isinstance(kind, types.Integer):
            is_whole = self._get_function(ir.FunctionType(_INT, [self.pyobj]), name="PyIndex_Check")
            fits, wanted = cgutils.is_not_null(self.builder, self.builder.call(is_whole, [value])), "a whole number"
        else:
            return super().to_native_value(kind, value)
        native = cgutils.alloca_once(self.builder, self.context.get_value_type(kind), zfill=True)
        failed = cgutils.alloca_once_value(self.builder, cgutils.true_bit)
        with self.builder.if_then(fits, likely=True):
            unboxed = super().to_native_value(kind, value)
            self.builder.store(unboxed.value, native)
            self.builder.store(unboxed.is_error, failed)
        with self.builder.if_then(self.builder.not_(fits), likely=False):
            self.err_set_string("PyExc_TypeError", f"the kernel needs {wanted}")
        return NativeValue(self.builder.load(native), is_error=self.builder.load(failed))

    def _is_array_of(self, kind: Any, value: Any) -> Any:
        """All but the size of an item, which numba checks."""
        builder = self.builder

        def field(pointer: Any, number: int) -> Any:
            return builder.load(cgutils.gep_inbounds(builder, pointer, 0, number))

        room = builder.bitcast(cgutils.alloca_once(builder, _WORD, _ROOM_FOR_ANY_RANK), self.voidptr)
        fits = cgutils.alloca_once_value(builder, cgutils.false_bit)
        with builder.if_then(cgutils.is_null(builder, self.numba_array_adaptor(value, room)), likely=True):
            array, flags = builder.bitcast(value, _ARRAY.as_pointer()), _INT(_C_ORDER | _WRITEABLE * kind.mutable)
            dtype = field(array, _DESCRIPTION)
            conditions = (
                builder.icmp_unsigned("==", field(array, _RANK), _INT(kind.ndim)),
                builder.icmp_unsigned("==", builder.and_(field(array, _FLAGS), flags), flags),
                builder.icmp_unsigned("==", field(dtype, _KIND), _BYTE(ord(as_dtype(kind.dtype).kind))),
                builder.icmp_unsigned("!=", field(dtype, _BYTE_ORDER), _BYTE(ord(">"))),
            )
            builder.store(functools.reduce(builder.and_, conditions), fits)
        return builder.load(fits)
