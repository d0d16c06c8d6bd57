"""Signals that come while a C library is at work."""

import signal

from odeml.runtime.interrupts import errors_of_signals_kept, first_interrupt_calls


def test_the_first_ctrl_c_still_asks_to_stop_and_the_second_is_kept():
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    stops = []
    kept = []
    try:
        with first_interrupt_calls(lambda: stops.append("stop")):
            with errors_of_signals_kept(kept.append):
                signal.raise_signal(signal.SIGINT)
                assert (stops, kept) == (["stop"], [])
                signal.raise_signal(signal.SIGINT)
            assert signal.getsignal(signal.SIGINT) is signal.default_int_handler
    finally:
        signal.signal(signal.SIGINT, before)
    assert stops == ["stop"]
    assert [type(error) for error in kept] == [KeyboardInterrupt]
