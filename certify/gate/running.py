"""Runs every check of a manifest from its models. Nothing that was stored is read."""

import tempfile
import time
import traceback
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass, replace
from pathlib import Path

from certify.api.checking import Check
from certify.api.reaching import Reach
from certify.gate.judgement import dissent, objection
from certify.gate.manifest import KEYS, Entry, Manifest
from certify.reporting.reach import explain_reach, summarise_reach
from certify.reporting.summary import summarise
from certify.support.arguments import as_arguments
from certify.support.memory import ran_out
from certify.support.textfile import percent
from certify.verification.options import Options
from certify.verification.rulings import Watcher
from solvers.claim import Budget
from solvers.errors import InputError

DEFAULT_SECONDS = 600.0
# By status, gravest first. The gate exits with the code of the gravest that it met.
EXIT_CODES = {
    "crashed": 4,
    "bad input": 2,
    "refuted": 1,
    "not contained": 1,
    "replay failed": 1,
    "unchecked": 1,
    "unknown": 3,
    "not rigorous": 3,
    "not replayed": 3,
    "verified": 0,
}


@dataclass(frozen=True)
class Outcome:
    name: str
    status: str
    message: str
    details: str = ""
    warnings: tuple[str, ...] = ()
    line: int | None = None  # in the manifest
    seconds: float = 0.0

    @property
    def passed(self) -> bool:
        return self.status == "verified"


@dataclass(frozen=True)
class Gate:
    manifest: Manifest
    budget: Budget
    seconds: float = DEFAULT_SECONDS  # for a check that sets no timeout
    display: Callable[[], AbstractContextManager[Watcher | None]] = nullcontext  # opened for each proof
    replay: bool = False  # whether the second checker must agree

    def run(self) -> Iterator[Outcome]:
        manifest = self.manifest
        yield from (Outcome(manifest.path.name, "bad input", fault) for fault in manifest.faults)
        for entry in manifest.entries:
            start = time.monotonic()
            outcome = self._guarded(entry)
            yield replace(outcome, line=entry.line, seconds=time.monotonic() - start)
        yield from _unchecked(manifest)

    def _guarded(self, entry: Entry) -> Outcome:
        if self.budget.cancel.is_set():
            return Outcome(entry.name, "unknown", "The gate was interrupted before this check.")
        try:
            decide = self._reach if entry.kind == "reach" else self._check
            if not self.replay:
                return decide(entry, None)
            with tempfile.TemporaryDirectory(prefix="certify-") as folder:
                return decide(entry, Path(folder) / "certificate.json")
        except Exception as error:
            if ran_out(error):
                return Outcome(entry.name, "unknown", "Memory ran out.")
            if isinstance(error, InputError):
                where = f"{self.manifest.path}, line {entry.line}" if entry.line else self.manifest.path
                return Outcome(entry.name, "bad input", f"{where}: {as_arguments(str(error), entry.keys)}")
            message = f"A fault in certify, not a verdict ({type(error).__name__}: {error}). Please report it."
            return Outcome(entry.name, "crashed", message, traceback.format_exc())

    def _check(self, entry: Entry, certificate: Path | None) -> Outcome:
        given = entry.settings()
        options = Options(timeout=given.pop("timeout", self.seconds), certificate=certificate, **given)
        budget = self.budget.at_most(options.budget().seconds_left)
        check = Check(options, budget=budget)
        with self.display() as watch:
            result = check.run(budget, watch)
        text, warnings = summarise(result), result.problem.warnings
        if (found := objection(result)) is None and certificate is not None:
            check.write(result)
            with self.display() as watch:
                found = dissent(certificate, budget, watch)
        if found is not None:
            return Outcome(entry.name, found[0], as_arguments(found[1], KEYS), text, warnings)
        facts = [f"V <= {result.levels.c2}"]
        facts += [f"about {percent(result.coverage)} of the domain"] if result.coverage is not None else []
        facts += ["holds `contains`"] if result.setting.contains else []
        facts += [f"converges at rate {funnel.rate:g}"] if (funnel := result.setting.funnel) else []
        facts += ["replayed"] if certificate else []
        return Outcome(entry.name, "verified", ", ".join(facts), text, warnings)

    def _reach(self, entry: Entry, certificate: Path | None) -> Outcome:
        given = entry.settings()
        share = given.pop("share", None)
        options = Options(timeout=given.pop("timeout", self.seconds), certificate=certificate, **given)
        budget, reaching = self.budget.at_most(options.budget().seconds_left), Reach(options, share)
        with self.display() as watch:
            result = reaching.run(budget, watch)
        status: str = result.verdict
        message = " ".join(explain_reach(result))
        if status == "verified" and certificate is not None:
            reaching.write(result)
            with self.display() as watch:
                status, message = dissent(certificate, budget, watch) or (status, f"{message} It is replayed.")
        return Outcome(
            entry.name, status, as_arguments(message, entry.keys), summarise_reach(result), result.mission.warnings
        )


def exit_code(outcomes: list[Outcome]) -> int:
    statuses = {outcome.status for outcome in outcomes}
    return next(code for status, code in EXIT_CODES.items() if status in statuses)


def _unchecked(manifest: Manifest) -> Iterator[Outcome]:
    seen = {_identity(path) for entry in manifest.entries for path in entry.all_files()}
    for pattern in manifest.watch:
        paths = manifest.watched(pattern)
        if not paths:
            message = f"{manifest.path}: the `watch` pattern {pattern!r} matches no file. Correct it, or remove it."
            yield Outcome(pattern, "bad input", message)
        for path in paths:
            if _identity(path) not in seen:
                seen.add(_identity(path))
                message = f"It matches `watch` ({pattern}), and no check names it. Add a [[check]] for it."
                folder = manifest.path.parent
                name = path.relative_to(folder) if path.is_relative_to(folder) else path
                yield Outcome(name.as_posix(), "unchecked", message)


def _identity(path: Path) -> object:
    """The same for two spellings of one file."""
    try:
        status = path.stat()
    except OSError:
        return path
    return (status.st_dev, status.st_ino) if status.st_ino else path.resolve()
