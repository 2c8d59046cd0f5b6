"""Ctrl-C and SIGTERM."""

from __future__ import annotations

import signal
from collections.abc import Iterator
from contextlib import contextmanager

_deferring = _pending = False


def interrupt_once() -> None:
    """The first signal raises KeyboardInterrupt. Later ones are ignored, so that cleaning up can finish."""

    def handle(*_: object) -> None:
        global _pending
        ignore_interrupts()
        _pending = _deferring
        if not _deferring:
            raise KeyboardInterrupt

    signal.signal(signal.SIGINT, handle)
    signal.signal(signal.SIGTERM, handle)


def ignore_interrupts() -> None:
    """Ignore both signals from now on, as while results are being written."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    signal.signal(signal.SIGTERM, signal.SIG_IGN)


@contextmanager
def deferred() -> Iterator[None]:
    """Hold the interrupt back until the block ends."""
    global _deferring, _pending
    _deferring = True
    try:
        yield
    finally:
        _deferring = False
    if _pending:
        _pending = False
        raise KeyboardInterrupt
