"""Follows batches of parts on this machine's threads, or on a Dask cluster.

A batch counts only when its fates arrive. One that a worker loses is followed here, so a loss costs time and no more.
"""

import pickle
import threading
from collections.abc import Sequence
from concurrent.futures import CancelledError, ThreadPoolExecutor
from contextlib import suppress
from functools import lru_cache
from typing import Any, NamedTuple, Self

from solvers.claim import Budget
from solvers.errors import InputError
from solvers.graph import Array
from solvers.reach.follow import Fates, Snapshot, follow
from solvers.reach.pace import FollowingEffort
from solvers.reach.process import Process
from solvers.reach.program import CompiledArithmetic
from solvers.reach.stepping import Stepper

_MOST_UNKNOWNS = 160
_OVERDUE_SECONDS = 120  # a worker that hangs is as good as lost


class Order(NamedTuple):
    low: Array
    high: Array
    effort: FollowingEffort


class Follower:
    """Follows parts of one process with the compiled arithmetic. Any number of threads may use it."""

    def __init__(self, process: Process) -> None:
        self.process, self._steppers, self._lock = process, dict[int, Stepper](), threading.Lock()

    def __call__(self, order: Order, budget: Budget, film: list[Snapshot] | None = None) -> Fates:
        size = self.process.state.size
        unknowns = max(min(order.effort.unknowns * size, _MOST_UNKNOWNS), 3 * size)
        with self._lock:
            if unknowns not in self._steppers:
                arithmetic = CompiledArithmetic(size, len(self.process.axes), unknowns)
                self._steppers[unknowns] = Stepper(self.process, arithmetic)
        return follow(self._steppers[unknowns], *order, budget, film)


class Workers:
    def __init__(self, process: Process, jobs: int, scheduler: str | None = None) -> None:
        self.here, self._jobs, self._threads = Follower(process), jobs, ThreadPoolExecutor(jobs)
        self._client: Any = None
        if scheduler is not None:
            from solvers.taylor.cluster import connect

            self._client, self._job = connect(scheduler), pickle.dumps(process)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._threads.shutdown(cancel_futures=True)
        if self._client is not None:
            self._client.close(timeout=2)

    @property
    def count(self) -> int:
        """How many batches can be followed at once."""
        return self._slots() or self._jobs

    def follow(self, orders: Sequence[Order], budget: Budget) -> list[Fates]:
        found = self._on_cluster(orders, budget) if len(orders) > 1 and self._slots() else {}

        def one(index: int) -> Fates:
            return found.get(index) or self.here(orders[index], budget)

        try:
            return list((self._threads.map if self._jobs > 1 < len(orders) else map)(one, range(len(orders))))
        except BaseException:  # such as Ctrl-C, after which the other threads must stop too
            budget.cancel.set()
            raise

    def _slots(self) -> int:
        if self._client is not None and self._client.status == "running":
            with suppress(OSError, CancelledError):
                return int(sum(self._client.nthreads().values()))
        return 0

    def _on_cluster(self, orders: Sequence[Order], budget: Budget) -> dict[int, Fates]:
        from distributed import KilledWorker

        from solvers.taylor.cluster import submit

        found, budget = {}, budget.at_most(_OVERDUE_SECONDS)
        with suppress(OSError, CancelledError):  # the scheduler went away
            futures = [submit(self._client, work, self._job, order, budget.seconds_left) for order in orders]
            for index, future in enumerate(futures):
                try:
                    reply = future.result(timeout=budget.seconds_left + 0.1)
                except (KilledWorker, CancelledError, OSError):
                    future.cancel()
                    continue
                if isinstance(reply, str):
                    raise InputError(f"--scheduler: a worker {reply}. Install the same release on every worker.")
                found[index] = pickle.loads(reply)
        return found


def work(job: bytes, order: Order, seconds: float) -> Fates:
    return _prepared(job)(order, Budget().at_most(seconds))


@lru_cache(maxsize=2)
def _prepared(job: bytes) -> Follower:
    return Follower(pickle.loads(job))
