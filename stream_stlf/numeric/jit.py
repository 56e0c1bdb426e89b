"""numba, made to do no more than the kernels need. Only this module and `scratch` rely on its internals."""

import functools
from collections.abc import Callable
from typing import Any

import numba
from llvmlite.binding import parse_assembly
from numba.core.caching import FunctionCache
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import Compiler
from numba.core.runtime import rtsys

_OPTIONS = {
    # Sums may be reordered, but NaN and infinity keep their meaning: the guards depend on them.
    "fastmath": {"contract", "reassoc", "nsz", "arcp"},
    "error_model": "numpy",
    # Otherwise each caller links a copy, optimised anew, and which copy runs depends on the order of loading: a
    # process that compiled would differ in its last bits from one that did not.
    "forceinline": True,
    "no_cfunc_wrapper": True,
}
_ENVIRONMENT = "_ZN08NumbaEnv"
"""The start of the name of the variable that numba sets once a function is compiled."""


def for_python(function: Callable[..., Any], allocates: bool = True) -> Any:
    """The dispatcher through which Python calls `function`. Its machine code is kept on disk."""
    dispatcher = numba.njit(**_OPTIONS, _nrt=allocates)(function)
    dispatcher._cache = _Cache(function)
    return dispatcher


def inlinable(stand_in: Any, function: Callable[..., Any], allocates: bool = True) -> Any:
    """`stand_in`, in whose place a kernel that calls it inlines `function`."""
    compiler = numba.njit(**_OPTIONS, pipeline_class=_ForInlining, no_cpython_wrapper=True, _nrt=allocates)
    stand_in.for_kernels = compiler(function)  # Its type refers to it only weakly.
    stand_in._numba_type_ = numba.typeof(stand_in.for_kernels)
    return functools.update_wrapper(stand_in, function)


class _Cache(FunctionCache):  # type: ignore[misc]
    def load_overload(self, signature: Any, context: Any) -> Any:
        """Machine code needs only the runtime. numba would first import all that it can compile, and scipy."""
        rtsys.initialize(context)
        with self._guard_against_spurious_io_errors():
            return self._load_overload(signature, context)


class _ForInlining(Compiler):  # type: ignore[misc]
    def define_pipelines(self) -> Any:
        self.state.library = _WithoutMachineCode(self.state.targetctx.codegen(), self.state.func_id.func_qualname)
        return super().define_pipelines()


class _WithoutMachineCode(JITCodeLibrary):  # type: ignore[misc]
    """Callers link the optimised LLVM code. Only the `_ENVIRONMENT` is left to be given an address."""

    _final_module: Any

    def _optimize_final_module(self) -> None:
        super()._optimize_final_module()
        linked = self._shared_module = self._final_module
        for function in linked.functions:
            if not function.is_declaration and function.linkage.name == "external":
                function.linkage = "linkonce_odr"
        variables = (str(each) for each in linked.global_variables if each.name.startswith(_ENVIRONMENT))
        self._final_module = parse_assembly("\n".join(variables))
