"""Ctrl-C as a request to stop with the best fit so far."""

import signal
import threading
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

_SIGNALS = sorted(signal.valid_signals())


@contextmanager
def first_interrupt_calls(stop: Callable[[], None]) -> Iterator[None]:
    """Call `stop` at the first Ctrl-C. A second raises as usual, and a program's own handler is left alone."""
    is_main = threading.current_thread() is threading.main_thread()
    if not is_main or signal.getsignal(signal.SIGINT) is not signal.default_int_handler:
        yield
        return

    def handle(*_: Any) -> None:
        signal.signal(signal.SIGINT, signal.default_int_handler)
        stop()

    signal.signal(signal.SIGINT, handle)
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, signal.default_int_handler)


@contextmanager
def _handler_guarded(number: int, keep: Callable[[BaseException], None]) -> Iterator[None]:
    handler: Any = signal.getsignal(number)

    def guarded(*arguments: Any) -> None:
        nonlocal handler
        try:
            handler(*arguments)
        except BaseException as error:
            keep(error)
        # The handler may have put another in its place.
        present = signal.signal(number, guarded)
        if present is not guarded:
            handler = present

    signal.signal(number, guarded)
    try:
        yield
    finally:
        signal.signal(number, handler)


@contextmanager
def errors_of_signals_kept(keep: Callable[[BaseException], None]) -> Iterator[None]:
    """Hand what a signal's handler raises, such as KeyboardInterrupt, to `keep`.

    A signal that comes during a C library's work is handled as its next callback begins, where nothing can catch it.
    """
    with ExitStack() as guards:
        if threading.current_thread() is threading.main_thread():
            for number in _SIGNALS:
                if callable(signal.getsignal(number)):
                    guards.enter_context(_handler_guarded(number, keep))
        yield
