"""Running a command under a memory limit.

When an allocation fails, GMP and LLVM abort, and BLAS either exits with 1 or asks again for ever. None of those may
pass for a verdict, so the command runs in a child process that this one watches.
"""

import ctypes
import os
import signal
import sys
from collections.abc import Callable
from pathlib import Path

from certify.support.memory import address_room

_BLAS_BUFFER = 34e6  # bytes, which OpenBLAS asks for at once
_PATIENCE = 3  # seconds for which the child may do nothing but ask for memory
_SET_PARENT_DEATH_SIGNAL = 1  # for Linux's prctl
_FROM_THE_KERNEL = 0x80  # a signal's si_code. Ctrl-C has it, and reaches the child without our help.


def supervised(command: Callable[[], int]) -> int | None:
    """Runs the command in a child process. Gives the code that it returned, or None if it never got to return one."""
    awaited, (reading, writing) = {signal.SIGINT, signal.SIGTERM, signal.SIGCHLD}, os.pipe()
    signal.signal(signal.SIGCHLD, signal.SIG_DFL)  # one that is ignored is never sent
    before = signal.pthread_sigmask(signal.SIG_BLOCK, awaited)
    if (child := os.fork()) == 0:
        ctypes.CDLL(None).prctl(_SET_PARENT_DEATH_SIGNAL, signal.SIGKILL)
        signal.pthread_sigmask(signal.SIG_SETMASK, before)
        try:
            code = command()
        except SystemExit as ending:  # after --help
            code = int(ending.code or 0)
        os.write(writing, bytes([code]))
        sys.exit(code)
    os.close(writing)
    starved, counts = 0, (0, 0, 0)
    while os.waitpid(child, os.WNOHANG)[0] == 0:
        if (received := signal.sigtimedwait(awaited, 1.0)) is None:
            earlier, counts = counts, _counts(child)
            faults, in_user, in_kernel = (now - then for now, then in zip(counts, earlier, strict=True))
            is_asking = not faults and 4 * in_kernel > in_user and address_room(child) < _BLAS_BUFFER
            if (starved := starved + 1 if is_asking else 0) >= _PATIENCE:
                os.kill(child, signal.SIGKILL)
        elif received.si_signo != signal.SIGCHLD and received.si_code != _FROM_THE_KERNEL:
            os.kill(child, received.si_signo)
    return next(iter(os.read(reading, 1)), None)


def _counts(process: int) -> tuple[int, int, int]:
    """The new pages that it has touched, and its clock ticks in its own code and in the kernel."""
    fields = Path(f"/proc/{process}/stat").read_text().rpartition(")")[2].split()
    return int(fields[7]), int(fields[11]), int(fields[12])
