"""From a loaded problem to a verdict: choose levels, look for counterexamples, prove."""

import math
import time
from dataclasses import astuple, replace
from functools import partial
from pathlib import Path

from certify.specification.base import Condition
from certify.specification.conditions import specify
from certify.specification.problem import Problem
from certify.verification.convergence import prove_convergence
from certify.verification.levels import Chooser, with_margin
from certify.verification.options import Options
from certify.verification.outcome import Finding, Ruling, Verification
from certify.verification.rulings import GRACE_SECONDS, Judge, Watcher, not_tried, search, with_cover
from solvers.chain import Chain
from solvers.claim import Answer, Budget, Claim
from solvers.errors import InputError
from solvers.taylor import Taylor
from solvers.taylor.bounder import one_blas_thread

_BRIEFLY = 0.6  # processor seconds for each step of a convergence proof that nobody asked for


def make_chain(problem: Problem, options: Options) -> Chain:
    checkpoint = None if options.checkpoint is None else Path(options.checkpoint)
    about = f"{problem.fingerprint()} {astuple(options.request)}" if checkpoint else ""
    taylor = Taylor(options.certificate is not None, checkpoint, options.scheduler, about)
    chain = Chain.parse(options.solver, taylor, options.cross_check)
    for flag, value in (("--checkpoint", checkpoint), ("--scheduler", options.scheduler)):
        if value is not None and all(turn.backend is not taylor for turn in chain.turns):
            raise InputError(f"{flag} works with the taylor solver only. Add taylor to --solver, or drop {flag}.")
    return chain


def verify(
    problem: Problem, options: Options, budget: Budget, watch: Watcher | None = None, chain: Chain | None = None
) -> Verification:
    """Every check runs through here: the conditions, and then convergence."""
    return complete(decide(problem, options, budget, watch, chain), budget)


def decide(
    problem: Problem, options: Options, budget: Budget, watch: Watcher | None = None, chain: Chain | None = None
) -> Verification:
    """The conditions alone, for a loop that tries many candidates and completes only the last."""
    start, judge = time.monotonic(), Judge(chain or make_chain(problem, options), watch)
    with one_blas_thread():
        chooser, findings = Chooser(problem.loop, options, budget), None
        while findings is None:
            setting = chooser.setting()
            findings = _decide_all(specify(setting), chooser, judge, budget)
    levels = with_margin(setting.levels, findings["decrease"].ruling.answer.margin)
    return Verification(problem, options, levels, findings, time.monotonic() - start)


def complete(verification: Verification, budget: Budget) -> Verification:
    """Adds the subdivisions that a certificate needs, and the convergence proof."""
    options = verification.options
    if verification.conditions_hold and options.certificate is not None:
        covered = {
            name: replace(
                one, rulings=tuple(map(partial(with_cover, budget=budget), one.condition.claims, one.rulings))
            )
            for name, one in verification.findings.items()
        }
        verification = replace(verification, findings=covered)
    if not verification.conditions_hold:
        return verification
    patience = math.inf if options.require_asymptotic else _BRIEFLY
    outcome = prove_convergence(verification.problem.loop, verification.levels, budget, patience)
    return replace(verification, asymptotic=outcome, seconds=verification.seconds + outcome.seconds)


def _decide_all(
    conditions: list[Condition], chooser: Chooser, judge: Judge, budget: Budget
) -> dict[str, Finding] | None:
    """All the conditions at one set of levels, or None if the chooser has moved to lower ones."""
    levels = conditions[0].levels
    parts = [(one, claim) for one in sorted(conditions, key=lambda one: one.effort) for claim in one.claims]
    parts = [] if math.isnan(levels.c1 + levels.c2) else parts
    # Every cheap search comes before any proof, so that a slow condition cannot starve a false one.
    found: dict[Claim, Ruling] = {}
    for condition, claim in parts:
        if refutation := search(claim, chooser.suspects.get(claim.name), budget):
            if chooser.retreat(condition, claim, refutation.answer):
                return None
            found[claim] = _unless_cut_short(refutation, condition, budget)
    rulings: dict[Claim, Ruling] = {}
    for condition, claim in sorted(parts, key=lambda part: part[1] not in found):
        ruling = rulings[claim] = judge.decide(claim, budget, found.get(claim))
        if claim not in found and not any(one.disagreement for one in rulings.values()):
            if chooser.retreat(condition, claim, ruling.answer):
                return None
            rulings[claim] = _unless_cut_short(ruling, condition, budget)
        if rulings[claim].answer.status == "refuted":
            budget = budget.at_most(GRACE_SECONDS)
    return {one.name: Finding(one, tuple(rulings.get(c, not_tried(budget)) for c in one.claims)) for one in conditions}


def _unless_cut_short(ruling: Ruling, condition: Condition, budget: Budget) -> Ruling:
    """`--c2 max` asks whether any level verifies. A witness at one level does not settle that if time ran out."""
    if ruling.answer.witness is None or not budget.spent:
        return ruling
    if condition.limits == "c2" and condition.setting.request.c2 == "max":
        return replace(ruling, answer=Answer("unknown", reason="time ran out in the search for the largest c2"))
    return ruling
