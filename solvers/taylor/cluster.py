"""Spreads a proof over a Dask cluster.

A task works on some boxes for a second or two and returns those still open, which are dealt out afresh: that balances
the load. Boxes leave the tree only when their task's outcome arrives, so a lost worker costs time and never coverage.
"""

from __future__ import annotations

import hashlib
import pickle
import time
from collections.abc import Callable
from concurrent.futures import CancelledError
from functools import cache, lru_cache
from pathlib import Path
from typing import Any

from solvers.branch.boxes import Boxes
from solvers.branch.run import Run
from solvers.branch.tree import Tree
from solvers.claim import Budget, Claim
from solvers.errors import InputError
from solvers.graph import Array
from solvers.taylor.bounder import TaylorBounder, one_blas_thread

_SLICE_SECONDS = 1.5
_CONNECT_SECONDS = 5
_OVERDUE_SECONDS = 120  # a worker that hangs is as good as lost
_MOST_BOXES = 20_000  # in one task


def connect(address: str) -> Any:
    try:
        from distributed import Client
        from distributed.comm import resolve_address
    except ImportError as error:
        raise InputError('--scheduler needs dask.distributed. Install it with `pip install ".[dask]"`.') from error
    try:
        resolve_address(address)  # a Client that fails on the address itself cannot be closed
        return Client(address, timeout=_CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError, TypeError, RuntimeError) as error:
        raise InputError(
            f"--scheduler {address}: no Dask scheduler answers there ({error}). Check the address, which looks like "
            "tcp://host:8786, and that `dask scheduler` is running."
        ) from error


def spread(run: Run, address: str) -> bool:
    """Returns true when the run is over, and false if the scheduler is gone. With no workers, this machine works."""
    flying: dict[Any, tuple[Tree, Boxes, float]] = {}
    try:
        client = connect(address)
    except InputError:  # it answered when the check began, so the address is not at fault
        return False
    try:
        while run.active and client.status == "running":
            slots = sum(client.nthreads().values())
            if not slots:
                _recall(flying)
                run.advance(run.budget.jobs, _SLICE_SECONDS)
                continue
            _deal(run, client, flying, slots + 1 - len(flying))
            run.tend()
            time.sleep(0.02)
            for future, (_, _, sent) in list(flying.items()):
                if future.done() or time.monotonic() > sent + _OVERDUE_SECONDS:
                    _collect(run, future, flying)
    except (OSError, CancelledError):
        pass  # the scheduler went away; the caller goes on alone
    finally:
        for tree, batch, _ in flying.values():
            tree.put_back(batch)
        client.close(timeout=2)  # this also cancels its tasks
    return not run.active


def _deal(run: Run, client: Any, flying: dict[Any, tuple[Tree, Boxes, float]], hands: int) -> None:
    tree, bounder = run.tree, run.bounder
    if hands <= 0 or not tree.pending:
        return
    assert isinstance(bounder, TaylorBounder)
    job = pickle.dumps((run.claim, bounder.settings))
    for batch in tree.deal(hands, _MOST_BOXES):
        flying[submit(client, work, job, batch, tree.leaves is not None)] = tree, batch, time.monotonic()


def submit(client: Any, function: Callable[..., object], *arguments: object) -> Any:
    """A future for what `portable_task` gives for this call of one of our functions."""
    return client.submit(portable_task(), _engine_hash(), pickle.dumps((function, *arguments)), pure=False)


def _collect(run: Run, future: Any, flying: dict[Any, tuple[Tree, Boxes, float]]) -> None:
    from distributed import KilledWorker

    tree, batch, _ = flying[future]
    try:
        reply = future.result(timeout=_CONNECT_SECONDS)
    except (KilledWorker, CancelledError, OSError):
        future.cancel()
        tree.put_back(batch)
    else:
        if isinstance(reply, str):
            raise InputError(f"--scheduler: a worker {reply}. Install the same release on every worker.")
        outcome, witness = pickle.loads(reply)
        tree.settle(batch, outcome)
        if witness is not None:
            run.lookout.examine(witness[None])  # confirmed again here
    del flying[future]


def _recall(flying: dict[Any, tuple[Tree, Boxes, float]]) -> None:
    while flying:
        future, (tree, batch, _) = flying.popitem()
        tree.put_back(batch)
        future.cancel()


def portable_task() -> Callable[[str, bytes], bytes | str]:
    """A task that gives its pickled outcome, or says in words why it cannot run.

    Dask sends a nested function as code, and all else is bytes. So the scheduler needs no certify, and a worker that
    lacks it can say so.
    """

    def task(engine: str, order: bytes) -> bytes | str:
        try:
            from solvers.taylor import cluster
        except ImportError as error:
            return f"cannot import certify ({error})"
        if cluster._engine_hash() != engine:
            return "has another release of certify"
        function, *arguments = pickle.loads(order)
        return pickle.dumps(function(*arguments))

    return task


def work(job: bytes, boxes: Boxes, keep_leaves: bool) -> tuple[Tree, Array | None]:
    claim, bounder = _prepared(job)
    tree = Tree.start(claim, bounder.frame, keep_leaves)
    tree.pending = [boxes]
    run = Run(claim, bounder, tree, Budget())
    run.chores.clear()
    with one_blas_thread():
        run.advance(1, _SLICE_SECONDS)
    return tree, run.lookout.witness


@lru_cache(maxsize=2)
def _prepared(job: bytes) -> tuple[Claim, TaylorBounder]:
    claim, settings = pickle.loads(job)
    return claim, TaylorBounder(claim, settings)


@cache
def _engine_hash() -> str:
    sources = sorted(Path(__file__).parents[1].rglob("*.py"), key=Path.as_posix)
    return hashlib.sha256("".join(source.read_text(encoding="utf-8") for source in sources).encode()).hexdigest()
