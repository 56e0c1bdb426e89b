"""numba, made to do no more than the kernels need. Only this package relies on its internals."""

import functools
import logging
import re
import sys
import threading
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numba
from llvmlite.binding import parse_assembly
from numba.core import event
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


def for_python(function: Callable[..., Any], allocates: bool = True, **options: Any) -> Any:
    """The dispatcher through which Python calls `function`. Its machine code is kept on disk, if that can be."""
    dispatcher = numba.njit(**_OPTIONS, **options, _nrt=allocates)(function)
    try:
        dispatcher._cache = _Cache(function)
    except (RuntimeError, OSError):
        _warn_of_no_cache()
    return dispatcher


def inlinable(stand_in: Any, function: Callable[..., Any], allocates: bool = True) -> Any:
    """`stand_in`, in whose place a kernel that calls it inlines `function`."""
    compiler = numba.njit(**_OPTIONS, pipeline_class=_ForInlining, no_cpython_wrapper=True, _nrt=allocates)
    stand_in.for_kernels = compiler(function)  # Its type refers to it only weakly.
    stand_in._numba_type_ = numba.typeof(stand_in.for_kernels)
    return functools.update_wrapper(stand_in, function)


class NotOnDisk(BaseException):
    """No `Exception`, which would count as the failure of a member."""


@contextmanager
def without_compiling() -> Iterator[None]:
    """In here, a kernel that this thread calls, and that would have to be compiled, raises `NotOnDisk`."""
    with event.install_listener("numba:compile", _RefuseToCompile()):
        yield


class _RefuseToCompile(event.Listener):  # type: ignore[misc]
    def __init__(self) -> None:
        self._thread = threading.current_thread()

    def on_start(self, _: event.Event) -> None:
        if threading.current_thread() is self._thread:
            raise NotOnDisk

    def on_end(self, _: event.Event) -> None:
        pass


@functools.cache
def _warn_of_no_cache() -> None:
    logging.getLogger(__name__).warning("every start compiles the models: set NUMBA_CACHE_DIR to a writable folder")


@functools.cache
def _source_digest(module: str) -> int:
    """Of the module's text, and of all that it imports from its package: their kernels and constants are inlined."""
    package = module.partition(".")[0]
    imports = re.compile(rf"^from ({package}[\w.]*) import (\w*)", re.MULTILINE)
    texts, waiting = dict[str, str](), [module]
    while waiting:
        if (name := waiting.pop()) not in texts and name != package:
            path = getattr(sys.modules.get(name), "__file__", None)
            texts[name] = Path(path).read_text("utf-8") if path else ""
            for parent, child in imports.findall(texts[name]):
                waiting += (parent, f"{parent}.{child}")
    return zlib.crc32("".join(texts.values()).encode())


class _Cache(FunctionCache):  # type: ignore[misc]
    def __init__(self, function: Callable[..., Any]) -> None:
        super().__init__(function)
        self._cache_file._source_stamp = _source_digest(function.__module__)

    def save_overload(self, signature: Any, data: Any) -> None:
        try:
            super().save_overload(signature, data)
        except OSError:  # The disk is full, or the folder has become read-only.
            _warn_of_no_cache()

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
