"""Back ends that take turns on a claim."""

from __future__ import annotations

import difflib
import math
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace

from solvers import outside
from solvers.blocks.backend import MOST_FOR_BOXES, Blocks, Sums
from solvers.claim import Answer, Backend, Budget, Claim, Status
from solvers.errors import InputError
from solvers.matrix import Matrix

OWN = ("taylor", "matrix", "blocks", "sums")  # the back ends that need nothing installed
_BRIEF_UNKNOWNS = 200  # a matrix of this size takes about half a second
DEFAULT_DREAL_SECONDS = 0.1  # enough for what dReal decides at once; the engine is faster on the rest
_OPEN_TURN_SECONDS = 60.0  # for a turn with no seconds of its own, when there is no deadline to share


@dataclass(frozen=True)
class SolverAttempt:
    solver: str
    status: Status
    seconds: float
    reason: str = ""


@dataclass(frozen=True, eq=False)
class ChainDecision:
    answer: Answer
    solver: str  # who decided ("a+b" under cross-check), or else who got furthest
    rigorous: bool
    attempts: tuple[SolverAttempt, ...]
    disagreement: str | None = None


class Allowance:
    """Seconds that one back end may spend on all claims together. Threads draw on it one at a time."""

    def __init__(self, seconds: float) -> None:
        self.seconds = self._left = seconds
        self._lock = threading.Lock()

    @contextmanager
    def draw(self, budget: Budget) -> Iterator[Budget]:
        with self._lock:
            start = time.monotonic()
            try:
                yield budget.at_most(self._left)
            finally:
                self._left -= time.monotonic() - start


@dataclass(frozen=True)
class Turn:
    backend: Backend
    seconds: float | None = None  # on each claim; None is an equal share of the time that is left
    allowance: Allowance | None = None
    most_variables: float = math.inf

    def suits(self, claim: Claim) -> bool:
        """False if the back end knows at once that another should have this claim."""
        return claim.input.size <= self.most_variables and bool(getattr(self.backend, "suits", lambda _: True)(claim))

    def take(self, claim: Claim, budget: Budget, waiting: int) -> Answer:
        if self.seconds is not None:
            budget = budget.at_most(self.seconds)
        elif waiting:
            left = budget.seconds_left
            budget = budget.at_most(left / (waiting + 1) if math.isfinite(left) else _OPEN_TURN_SECONDS)
        if self.allowance is None:
            return self.backend.decide(claim, budget)
        with self.allowance.draw(budget) as drawn:
            if drawn.spent and not budget.spent:
                return Answer("unknown", reason=f"its {self.allowance.seconds:g} s for the whole check are used up")
            return self.backend.decide(claim, drawn)


class Chain:
    """One chain serves one whole check, because the default dReal turn is shared by all its claims."""

    def __init__(self, turns: Sequence[Turn], cross_check: bool = False, prompt: Chain | None = None) -> None:
        """`prompt` may be asked in its place about a large claim. It does not fall back on boxes."""
        self.prompt = prompt
        self.turns = tuple(turns)
        self.cross_check = cross_check
        self._told: set[str] = set()

    def new_warnings(self) -> list[str]:
        """The back ends' warnings that no earlier call has given."""
        new = [one for turn in self.turns for one in getattr(turn.backend, "warnings", ()) if one not in self._told]
        self._told.update(new)
        return new

    @classmethod
    def parse(cls, text: str | None, taylor: Backend, cross_check: bool = False) -> Chain:
        """Reads a chain such as "dreal:30,taylor". None is the default chain."""
        if text is not None:
            turns = _named_turns(text, taylor)
        elif cross_check:
            turns = [Turn(taylor), *_second_opinions()]
        elif outside.dreal_seems_installed():
            turns = [Turn(outside.create("dreal"), allowance=Allowance(DEFAULT_DREAL_SECONDS)), *own_turns(taylor)]
        else:
            turns = own_turns(taylor)
        if cross_check and len(turns) < 2:
            raise InputError(
                f"--cross-check needs two back ends, and has only {turns[0].backend.name}. Name two, as in "
                "--solver taylor,z3; `certify doctor` shows which work here and how to install the others."
            )
        return cls(turns, cross_check, cls(matrix_turns(taylor)) if text is None and not cross_check else None)

    def decide(self, claim: Claim, budget: Budget) -> ChainDecision:
        attempts: list[SolverAttempt] = []
        answers: list[tuple[Backend, Answer]] = []
        decided: list[tuple[Backend, Answer]] = []
        fault: Exception | None = None
        turns = [turn for turn in self.turns if turn.suits(claim)] or [self.turns[-1]]
        for index, turn in enumerate(turns):
            start = time.monotonic()
            try:
                answer = turn.take(claim, budget, waiting=len(turns) - 1 - index)
            except InputError:
                raise
            except Exception as error:
                fault, answer = error, Answer("unknown", reason=f"crashed ({type(error).__name__}: {error})")
            attempts.append(SolverAttempt(turn.backend.name, answer.status, time.monotonic() - start, answer.reason))
            answers.append((turn.backend, answer))
            if answer.status != "unknown":
                decided.append((turn.backend, answer))
            if len(decided) == (2 if self.cross_check else 1):
                return _decided(claim, decided, tuple(attempts))
        if fault is not None:
            raise fault  # outside solvers fail in their own processes, so this fault is ours and must be seen
        return _undecided(answers, tuple(attempts))


def own_turns(taylor: Backend) -> list[Turn]:
    """All but the last give up by themselves, and a small claim suits none of them, so they get no limit."""
    matrix, boxes = Turn(Matrix(thrifty=True), math.inf), Turn(taylor)
    blocks, sums = (Turn(kind(_by([matrix, boxes]), thrifty=True), math.inf) for kind in (Blocks, Sums))
    return [blocks, matrix, sums, boxes]


def matrix_turns(taylor: Backend, brief: bool = False) -> list[Turn]:
    """For a search over large claims, which needs a prompt answer to each. Boxes get only the small blocks."""
    matrix = Turn(Matrix(thrifty=True, most_unknowns=_BRIEF_UNKNOWNS if brief else math.inf), math.inf)
    small = Turn(taylor, most_variables=MOST_FOR_BOXES - 4)
    blocks, sums = (Turn(kind(_by([matrix, small]), thrifty=True), math.inf) for kind in (Blocks, Sums))
    return [blocks, matrix] if brief else [blocks, matrix, sums]


def _by(turns: Sequence[Turn]) -> Callable[[Claim, Budget], Answer]:
    return lambda part, budget: Chain(turns).decide(part, budget).answer


def _decided(claim: Claim, decided: list[tuple[Backend, Answer]], attempts: tuple[SolverAttempt, ...]) -> ChainDecision:
    names = "+".join(backend.name for backend, _ in decided)
    by_status = {answer.status: (backend.name, answer) for backend, answer in decided}
    if len(by_status) > 1:
        refuter, refutation = by_status["refuted"]
        point = None if refutation.witness is None else refutation.witness.tolist()
        message = (
            f"the back ends disagree on {claim.name}: {by_status['verified'][0]} proves it, "
            f"but {refuter} refutes it at {point}"
        )
        return ChainDecision(Answer("unknown", reason=message), names, False, attempts, message)
    richest = max((answer for _, answer in decided), key=lambda one: (one.cover is not None, one.margin is not None))
    rigorous = richest.status == "refuted" or any(backend.rigorous for backend, _ in decided)
    return ChainDecision(richest, names, rigorous, attempts)


def _undecided(answers: list[tuple[Backend, Answer]], attempts: tuple[SolverAttempt, ...]) -> ChainDecision:
    backend, answer = max(reversed(answers), key=lambda pair: (pair[1].status != "unknown", pair[1].share))
    if answer.status != "unknown":
        others = "; ".join(f"{one.solver}: {one.reason}" for one in attempts if one.status == "unknown")
        at = "" if answer.witness is None else f" at {answer.witness.tolist()}"
        reason = f"{backend.name} {answer.status} it{at}, but the cross-check needs a second back end ({others})"
        answer = replace(answer, status="unknown", reason=reason, witness=None, margin=None, cover=None)
    return ChainDecision(answer, backend.name, backend.rigorous, attempts)


def _second_opinions() -> Iterator[Turn]:
    for name in ("dreal", "z3"):
        with suppress(outside.UnavailableError):
            backend = outside.create(name)
            backend.require()
            yield Turn(backend)


def _named_turns(text: str, taylor: Backend) -> list[Turn]:
    wanted: dict[str, float | None] = {}
    known = (*OWN, *outside.NAMES)
    for part in text.split(","):
        name, colon, seconds = (piece.strip() for piece in part.lower().partition(":"))
        if name not in known:
            hint = "".join(f"Did you mean {near}? " for near in difflib.get_close_matches(name, known, 1))
            raise InputError(f"--solver {text}: no solver is called {name!r}. {hint}Choose from {', '.join(known)}.")
        if name in wanted:
            raise InputError(f"--solver {text}: {name} is named twice. Give each back end one turn.")
        wanted[name] = _seconds(seconds, text) if colon else None
    for_parts = _by([Turn(Matrix(thrifty=True), math.inf), Turn(taylor)])
    own: dict[str, Backend] = {one.name: one for one in (Matrix(), Blocks(for_parts), Sums(for_parts))}
    own["taylor"] = taylor
    return [Turn(own.get(name) or _working(name), seconds) for name, seconds in wanted.items()]


def _seconds(word: str, text: str) -> float:
    with suppress(ValueError):
        if float(word) > 0:
            return float(word)
    raise InputError(f"--solver {text}: {word!r} is not a positive number of seconds. Write it as in dreal:30,taylor.")


def _working(name: str) -> Backend:
    backend = outside.create(name)
    try:
        backend.require()
    except outside.UnavailableError as error:
        raise InputError(f"--solver {name}: {error}") from error
    return backend
