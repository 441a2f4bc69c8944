"""From a loaded problem to a verdict: choose levels, look for counterexamples, prove."""

import math
import time
from dataclasses import astuple, replace
from functools import partial
from pathlib import Path

from certify.specification.problem import Problem
from certify.verification.convergence import Asymptotic, prove_convergence
from certify.verification.decision import Decision
from certify.verification.options import Options
from certify.verification.outcome import Verification
from certify.verification.rulings import Judge, Watcher, with_cover
from certify.verification.smallest_ball import smallest_ball
from solvers.chain import Chain
from solvers.claim import Budget
from solvers.errors import InputError
from solvers.taylor import Taylor
from solvers.taylor.bounder import one_blas_thread

_BRIEFLY = 1.5  # processor seconds for a convergence proof that nobody asked for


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
        if options.eps == "min":
            result = smallest_ball(problem, options, judge, budget)
        else:
            result = Decision(problem, options, judge, budget).run()
    return replace(result, seconds=time.monotonic() - start, remarks=judge.warnings)


def complete(verification: Verification, budget: Budget) -> Verification:
    """Adds the subdivisions that a certificate needs, and the convergence proof."""
    options, problem, cover = verification.options, verification.problem, partial(with_cover, budget=budget)
    if verification.conditions_hold and options.certificate is not None:
        covered = {
            name: replace(one, rulings=tuple(map(cover, one.condition.claims, one.rulings)))
            for name, one in verification.findings.items()
        }
        verification = replace(verification, findings=covered)
    if not verification.conditions_hold:
        return verification
    if imperfections := problem.imperfections:
        reason = f"it is proved only for the ideal loop, and this one has {', '.join(imperfections)}"
        return replace(verification, asymptotic=Asymptotic("unknown", reason=reason))
    setting = verification.findings["decrease"].condition.setting
    patience = math.inf if options.require_asymptotic else _BRIEFLY
    outcome, proof = prove_convergence(setting, budget, patience, keep_covers=options.certificate is not None)
    return replace(verification, asymptotic=outcome, convergence=proof, seconds=verification.seconds + outcome.seconds)
