"""Ctrl-C and SIGTERM."""

from __future__ import annotations

import signal


def interrupt_once() -> None:
    """The first signal raises KeyboardInterrupt. Later ones are ignored, so that cleaning up can finish."""

    def handle(*_: object) -> None:
        ignore_interrupts()
        raise KeyboardInterrupt

    signal.signal(signal.SIGINT, handle)
    signal.signal(signal.SIGTERM, handle)


def ignore_interrupts() -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    signal.signal(signal.SIGTERM, signal.SIG_IGN)
