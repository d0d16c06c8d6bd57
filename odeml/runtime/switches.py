"""Switches of the whole process, which several threads may want at once.

If each thread put back what it had found, the one that came second and left last would leave the switch thrown.
"""

import threading
import warnings
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager
from typing import Any


class SharedSwitch:
    """A context that the first thread to want it enters, and the last one leaves."""

    def __init__(self, make_context: Callable[[], AbstractContextManager[Any]]) -> None:
        self._make_context = make_context
        self._lock = threading.Lock()
        self._entered = ExitStack()
        self._n_users = 0

    @contextmanager
    def __call__(self) -> Iterator[None]:
        with self._lock:
            if self._n_users == 0:
                self._entered.enter_context(self._make_context())
            self._n_users += 1
        try:
            yield
        finally:
            with self._lock:
                self._n_users -= 1
                if self._n_users == 0:
                    self._entered.close()


warnings_ignored = SharedSwitch(lambda: warnings.catch_warnings(action="ignore"))
