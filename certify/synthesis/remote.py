"""A learner that trains in a process of its own. Threads would spend their time waiting for Python's lock."""

import os
import pickle
import queue
import signal
import subprocess
import sys
import threading
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import IO, Any

import numpy as np

from certify.synthesis.learner import Learner, Schedule
from solvers.claim import Budget

_START = f"import sys; sys.path[:] = sys.argv[1:]; from {__name__} import serve; serve()"
_LATE_SECONDS = 0.5  # that an answer is waited for once the budget is spent


class Trainer:
    """Trains a copy of a learner, which `make` builds again. If the process fails, training goes on in this one."""

    def __init__(self, make: Callable[[], Learner]) -> None:
        self._answers, self._child = queue.SimpleQueue[Any](), None
        with suppress(OSError):
            command, one_thread = [sys.executable, "-c", _START, *sys.path], os.environ | {"OPENBLAS_NUM_THREADS": "1"}
            pipes: dict[str, Any] = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "stderr": subprocess.DEVNULL}
            self._child = subprocess.Popen(command, env=one_thread, **pipes)
            threading.Thread(target=_receive, args=(self._child.stdout, self._answers), daemon=True).start()
        self._send(make)

    def train(self, learner: Learner, schedule: Schedule, budget: Budget) -> bool:
        """False if the process gave no answer, and the learner is as it was."""
        self._send((learner.state, schedule, budget.seconds_left))
        while self._child is not None:
            late = budget.spent
            with suppress(queue.Empty):
                if (state := self._answers.get(timeout=_LATE_SECONDS if late else 0.05)) is not None:
                    learner.state = state
                    return True
                late = True
            if late:
                self.close()
        return False

    def close(self) -> None:
        if (child := self._child) is not None and child.stdin is not None:
            self._child = None
            child.kill()
            child.wait()
            with suppress(OSError):
                child.stdin.close()

    def _send(self, message: object) -> None:
        if self._child is not None and self._child.stdin is not None:
            with suppress(OSError):  # the end of its output then tells that it has failed
                pickle.dump(message, self._child.stdin)
                self._child.stdin.flush()


def _receive(stream: IO[bytes], messages: queue.SimpleQueue[Any], ended: Callable[[], None] = lambda: None) -> None:
    """None follows the last message."""
    with suppress(EOFError, OSError, pickle.UnpicklingError), stream:
        while True:
            messages.put(pickle.load(stream))
    messages.put(None)
    ended()


def serve() -> None:
    """The child's side. It ends as soon as its parent does, and leaves Ctrl-C to the parent."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    answers, sys.stdout, requests = sys.stdout.buffer, sys.stderr, queue.SimpleQueue[Any]()
    end = partial(os.kill, os.getpid(), signal.SIGTERM)
    threading.Thread(target=_receive, args=(sys.stdin.buffer, requests, end), daemon=True).start()
    learner = requests.get()()
    while (request := requests.get()) is not None:
        learner.state, schedule, seconds = request
        with np.errstate(all="ignore"):
            learner.train(schedule, Budget().at_most(seconds))
        pickle.dump(learner.state, answers)
        answers.flush()
