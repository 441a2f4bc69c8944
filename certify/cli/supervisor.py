"""Running a command under a memory limit, where BLAS exits with 1 and GMP or LLVM aborts when an allocation fails."""

import ctypes
import os
import signal
import sys
from collections.abc import Callable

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
    while os.waitpid(child, os.WNOHANG)[0] == 0:
        received = signal.sigwaitinfo(awaited)
        if received.si_signo != signal.SIGCHLD and received.si_code != _FROM_THE_KERNEL:
            os.kill(child, received.si_signo)
    return next(iter(os.read(reading, 1)), None)
