"""Working arrays for the kernels that run at every reading, which may not allocate."""

from typing import Any

from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

_CACHE_LINE = 64


def _scratch(_: Any, shape: Any, dtype: Any) -> Any:
    """`scratch(shape, dtype)` is `np.empty` on the stack. Only a kernel can call it, and must not return the array."""
    is_flat = isinstance(shape, types.Integer)
    array = types.Array(dtype.dtype, 1 if is_flat else len(shape), "C")

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        sizes = [arguments[0]] if is_flat else cgutils.unpack_tuple(builder, arguments[0])
        item = context.get_data_type(array.dtype)
        strides = [context.get_constant(types.intp, context.get_abi_sizeof(item))]
        for size in reversed(sizes):
            strides.insert(0, builder.mul(strides[0], size))
        memory = builder.alloca(cgutils.int8_t, strides[0])
        memory.align = _CACHE_LINE
        view = context.make_array(array)(context, builder)
        data = builder.bitcast(memory, item.as_pointer())
        context.populate_array(view, data=data, shape=sizes, strides=strides[1:], itemsize=strides[-1], meminfo=None)
        return view._getvalue()

    return array(types.intp if is_flat else types.UniTuple(types.intp, len(shape)), dtype), build


scratch: Any = intrinsic(_scratch)
