"""Child processes that end on a timeout, on Ctrl-C, and when this process is killed."""

import os
import signal
import subprocess
import sys
import tempfile
import time
import weakref
from collections.abc import Callable, Sequence
from contextlib import suppress
from importlib.util import find_spec
from multiprocessing import Pipe
from typing import IO, Any, TypeVar

from solvers.claim import Budget
from solvers.outside import NoAnswerError, UnavailableError

T = TypeVar("T")

_POLL_SECONDS = 0.01
_START_SECONDS = 120.0  # a first import of torch from a slow disk
# Its stdin closes when this process ends, however that happens. It then kills its own process group.
_WATCHDOG = ("/bin/sh", "-c", "read line; kill -s KILL 0")
_SERVE = "import sys; sys.path[:] = sys.argv[2:]; from solvers.outside.serve import serve; serve(int(sys.argv[1]))"


class OutOfTimeError(NoAnswerError):
    def __init__(self, budget: Budget) -> None:
        super().__init__("it was stopped" if budget.cancel.is_set() else "its time ran out")


def check_time(budget: Budget) -> None:
    if budget.spent:
        raise OutOfTimeError(budget)


class Child:
    """A command in a process group of its own, so that whatever it starts ends with it."""

    def __init__(self, command: Sequence[str], **streams: Any) -> None:
        self._log = tempfile.TemporaryFile()  # noqa: SIM115 (closed by `end`)
        members: list[subprocess.Popen[bytes]] = []
        self.end = weakref.finalize(self, _end, members, self._log, os.getpid())
        options: dict[str, Any] = {"stdin": subprocess.DEVNULL, "stdout": self._log, "stderr": self._log, **streams}
        try:
            members.append(subprocess.Popen(_WATCHDOG, stdin=subprocess.PIPE, process_group=0))
            members.append(subprocess.Popen(command, process_group=members[0].pid, **options))
        except (OSError, ValueError) as error:
            self.end()
            raise NoAnswerError(f"it cannot be started ({error})") from error
        self.process = members[1]

    def wait(self, budget: Budget) -> int:
        while self.process.poll() is None:
            check_time(budget)
            time.sleep(_POLL_SECONDS / 5)
        return self.process.returncode

    def failure(self) -> NoAnswerError:
        code = self.process.returncode
        last_words = "".join(f": {line[:200]}" for line in _text(self._log).strip().splitlines()[-1:])
        how = f"was killed by signal {-code}" if code < 0 else f"crashed with exit code {code}"
        return NoAnswerError(f"it {how}{last_words}")


def _end(members: list[subprocess.Popen[bytes]], log: IO[bytes], owner: int) -> None:
    if members and os.getpid() == owner:  # a fork of this process must leave them alone
        with suppress(ProcessLookupError, PermissionError):
            os.killpg(members[0].pid, signal.SIGKILL)
        for member in members:
            with member:  # closes its pipes and reaps it
                member.kill()
    log.close()


def _text(file: IO[bytes]) -> str:
    file.seek(0)
    return file.read().decode(errors="replace")


def run(command: Sequence[str], text: str, budget: Budget) -> str:
    """What the command prints when it is given the text. Raises `NoAnswerError` unless it exits with 0 in time."""
    check_time(budget)
    # dReal 3 writes `output.model` where it runs, so that must not be the user's folder.
    with tempfile.TemporaryFile() as source, tempfile.TemporaryFile() as output, tempfile.TemporaryDirectory() as cwd:
        source.write(text.encode())
        source.seek(0)
        child = Child(command, stdin=source, stdout=output, cwd=cwd)
        try:
            if child.wait(budget):
                raise child.failure()
        finally:
            child.end()
        return _text(output)


class _Interpreter(Child):
    def __init__(self) -> None:
        self._connection, theirs = Pipe()
        with theirs:
            command = [sys.executable, "-c", _SERVE, str(theirs.fileno()), *map(str, sys.path)]
            super().__init__(command, pass_fds=[theirs.fileno()])

    def ask(self, request: object, budget: Budget) -> tuple[bool, Any]:
        try:
            self._connection.send(request)
            while not self._connection.poll(_POLL_SECONDS):
                check_time(budget)
            succeeded, value = self._connection.recv()
        except (EOFError, OSError):
            self.wait(budget)
            raise self.failure() from None
        return succeeded, value


class Children:
    """Calls functions in Python children. A child that answers is kept, so that a solver is imported once."""

    def __init__(self) -> None:
        self._idle: list[_Interpreter] = []

    def call(self, budget: Budget, function: Callable[..., T], *args: object) -> T:
        check_time(budget)
        try:
            child = self._idle.pop()
        except IndexError:
            child = _Interpreter()
        try:
            succeeded, value = child.ask((function, args), budget)
        except BaseException:
            child.end()
            raise
        self._idle.append(child)
        if not succeeded:
            raise NoAnswerError(value)
        result: T = value
        return result


class PythonSolver:
    """A solver that is a Python package, and is imported only in children."""

    def __init__(self, module: str, probe: Callable[[], str], remedy: str) -> None:
        self._module, self._probe, self._remedy = module, probe, remedy
        self._workers = Children()

    def version(self) -> str:
        if find_spec(self._module) is None:
            raise UnavailableError(f"{self._module} is not installed. {self._remedy}")
        try:
            return self._workers.call(Budget().at_most(_START_SECONDS), self._probe)
        except NoAnswerError as error:
            raise UnavailableError(f"{self._module} is installed but fails ({error}). {self._remedy}") from error

    def require(self) -> None:
        self.version()
