"""Keeping Python's collector of cycles out of work that makes many objects and drops none."""

import atexit
import gc
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache

from odeml.runtime.switches import SharedSwitch


@contextmanager
def _collector_off() -> Iterator[None]:
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            gc.enable()


uncollected = SharedSwitch(_collector_off)


@contextmanager
def lasting_imports() -> Iterator[None]:
    """Import without the collector, and keep it from ever looking at what is there afterwards.

    Only the command line may do this, before its work begins: a cycle that exists by then is never freed.
    """
    n_modules = len(sys.modules)
    with uncollected():
        yield
        if len(sys.modules) > n_modules:
            gc.freeze()


@cache
def skip_collection_at_exit() -> None:
    """Leave the memory to the operating system, which frees it at once."""
    atexit.register(gc.freeze)
