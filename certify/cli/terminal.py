"""A long run at a terminal: the progress bar, and Ctrl-C."""

import math
import os
import shutil
import signal
import sys
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from certify.verification.rulings import Watcher
from solvers.claim import Progress

_QUIET_SECONDS = 0.5  # a short run shows no bar
_REDRAW_SECONDS = 0.1
_BAR = 24
_ERASE_LINE = "\r\x1b[K"


@contextmanager
def progress_bar() -> Iterator[Watcher | None]:
    """Draws on standard error, if that is a terminal, and leaves no trace."""
    if not sys.stderr.isatty() or os.environ.get("TERM") == "dumb":
        yield None
        return
    due = time.monotonic() + _QUIET_SECONDS

    def draw(name: str, progress: Progress) -> None:
        nonlocal due
        if time.monotonic() >= due:
            due = time.monotonic() + _REDRAW_SECONDS
            line = progress_line(name, progress)[: shutil.get_terminal_size().columns - 1]
            print(_ERASE_LINE + line, end="", file=sys.stderr, flush=True)

    try:
        yield draw
    finally:
        erase_bar(draw)


def erase_bar(bar: Watcher | None) -> None:
    if bar is not None:
        print(_ERASE_LINE, end="", file=sys.stderr, flush=True)


def progress_line(name: str, progress: Progress) -> str:
    bar = "#" * int(progress.share * _BAR)
    line = f"{name} [{bar:.<{_BAR}}] {math.floor(progress.share * 1000) / 10:.1f}% proved"
    if progress.seconds_left is not None and math.isfinite(progress.seconds_left):
        line += f", about {_duration(progress.seconds_left)} left"
    return f"{line}, {progress.boxes:,} boxes"


def _duration(seconds: float) -> str:
    for unit, length in (("years", 31_557_600), ("days", 86_400), ("h", 3600), ("min", 60)):
        if seconds >= 2 * length:
            return f"{round(seconds / length):.3g} {unit}"
    return f"{math.ceil(seconds)} s"


@contextmanager
def cancel_on_interrupt(cancel: threading.Event) -> Iterator[None]:
    """The first Ctrl-C (or SIGTERM) asks the run to wind up and report. A second one stops it at once."""

    def interrupted(*_: Any) -> None:
        if cancel.is_set():
            raise KeyboardInterrupt
        cancel.set()

    numbers = (signal.SIGINT, signal.SIGTERM) if threading.current_thread() is threading.main_thread() else ()
    before = {number: signal.signal(number, interrupted) for number in numbers}
    try:
        yield
    finally:
        for number, handler in before.items():
            signal.signal(number, handler)
