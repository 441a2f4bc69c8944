"""From a loaded problem to a verdict: choose levels, look for counterexamples, prove."""

import time
from dataclasses import astuple, replace
from functools import partial
from pathlib import Path

from certify.specification.base import Condition
from certify.specification.conditions import specify
from certify.specification.problem import Problem
from certify.verification.convergence import prove_convergence
from certify.verification.decision import Decision
from certify.verification.gap import prove_gap
from certify.verification.options import Options
from certify.verification.outcome import Finding, Verification
from certify.verification.rulings import Judge, Watcher, with_cover
from certify.verification.smallest_ball import smallest_ball
from certify.verification.subject import setting_for
from solvers.chain import Chain, own_turns
from solvers.claim import Budget
from solvers.errors import InputError
from solvers.taylor import Taylor
from solvers.taylor.bounder import one_blas_thread

# For each corollary whose claims rest on a proposal: the search that makes the proposal, and proves it on the way.
_SEARCHES = {"asymptotic": prove_convergence, "gap": prove_gap}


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
    """Every check runs through here: the region, and then its corollaries."""
    return complete(decide(problem, options, budget, watch, chain), budget)


def decide(
    problem: Problem, options: Options, budget: Budget, watch: Watcher | None = None, chain: Chain | None = None
) -> Verification:
    """The region alone, for a loop that tries many candidates and completes only the last."""
    start, judge = time.monotonic(), Judge(chain or make_chain(problem, options), watch)
    with one_blas_thread():
        if options.seeks_ball:
            result = smallest_ball(problem, options, judge, budget)
        else:
            result = Decision(problem, options, judge, budget).run()
    return replace(result, seconds=time.monotonic() - start, remarks=result.remarks + judge.warnings)


def complete(verification: Verification, budget: Budget) -> Verification:
    """Once the region is proved: adds the subdivisions that a certificate needs, and decides the corollaries."""
    if not verification.conditions_hold:
        return verification
    problem, options, start = verification.problem, verification.options, time.monotonic()
    findings = {name: one for name, one in verification.findings.items() if not one.condition.corollary}
    if keep_covers := options.certificate is not None:
        cover = partial(with_cover, budget=budget)
        for name, one in findings.items():
            findings[name] = replace(one, rulings=tuple(map(cover, one.condition.claims, one.rulings)))
    setting = replace(setting_for(problem.loop, options, verification.setting.levels), tube=verification.setting.tube)
    for kind in [type(one) for one in specify(setting) if one.corollary]:
        finding = _SEARCHES.get(kind.name, _ask_engine)(kind(setting), problem, budget, keep_covers)
        findings[kind.name], setting = finding, finding.condition.setting
    seconds = verification.seconds + time.monotonic() - start
    return replace(verification, setting=setting, findings=findings, seconds=seconds)


def _ask_engine(condition: Condition, _: Problem, budget: Budget, keep_covers: bool) -> Finding:
    judge = Judge(Chain(own_turns(Taylor(keep_covers))), None)
    with one_blas_thread():
        return Finding(condition, tuple(judge.decide(claim, budget) for claim in condition.claims))
