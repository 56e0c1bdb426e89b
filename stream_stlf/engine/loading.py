"""Loading the kernels that a fleet needs. Those that are not on disk yet are compiled by several processes at once.

As a module that is run, it compiles one member's kernels into numba's cache, for its parent to load.
"""

import gc
import os
import pickle
import subprocess
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress

from msgspec.structs import replace

from stream_stlf.core.processes import cores, start_module
from stream_stlf.engine.checks import warm_up, warm_up_member
from stream_stlf.numeric.jit import NotOnDisk, without_compiling
from stream_stlf.settings.meter import FleetSettings, MeterSettings

_RARE_COLLECTIONS = 50_000
"""Allocations between two runs of the garbage collector. The compiler makes many objects, and keeps most."""


def load_kernels(fleet: FleetSettings, processes: int = 0, say: Callable[[str], None] = lambda _: None) -> None:
    """`warm_up`, in up to `processes` processes; with 0, one for each core. `say` is told how compiling goes.

    Members are listed from the simplest to the largest by default, so each other process takes one of the last.
    """
    with suppress(NotOnDisk), without_compiling():
        return warm_up(fleet)
    members = list({name: replace(each, models=(name,)) for each in fleet.variants() for name in each.models}.values())
    own = max(1, len(members) + 1 - min(processes or cores(), cores()))
    with ExitStack() as stack:
        stack.callback(gc.set_threshold, *gc.get_threshold())
        gc.set_threshold(_RARE_COLLECTIONS)
        children = {each.models: stack.enter_context(_compiling(each)) for each in members[own:]}
        for done, settings in enumerate(members):
            say(f"compiling the models, which only the first start does: {done} of {len(members)} are done")
            if child := children.get(settings.models):
                child.wait()  # Should it fail, this process compiles what is missing.
            warm_up(FleetSettings(settings))
        return warm_up(fleet)


@contextmanager
def _compiling(settings: MeterSettings) -> Iterator[subprocess.Popen[bytes]]:
    # In a session of its own, Ctrl-C does not reach it. It ends when its input closes, even if the parent is killed.
    with start_module(__name__, stdin=subprocess.PIPE, bufsize=0, start_new_session=True) as child:
        assert child.stdin
        with suppress(BrokenPipeError):
            pickle.dump(settings, child.stdin)
        yield child


def _main() -> None:
    try:
        settings = pickle.load(sys.stdin.buffer)
    except EOFError:  # The parent has ended already.
        return

    def end_with_parent() -> None:
        os.read(sys.stdin.fileno(), 1)
        os._exit(0)

    threading.Thread(target=end_with_parent, daemon=True).start()
    gc.set_threshold(_RARE_COLLECTIONS)
    warm_up_member(settings.models[0], settings)
    os._exit(0)  # Taking the compiler's objects apart would keep the parent waiting.


if __name__ == "__main__":
    _main()
