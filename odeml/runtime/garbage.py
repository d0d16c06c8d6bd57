"""Keeping Python's collector of cycles out of work that makes many objects and drops none."""

import gc
from collections.abc import Iterator
from contextlib import contextmanager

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
