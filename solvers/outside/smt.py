"""What dReal and z3 have in common: a claim holds once every query is unsatisfiable in every region."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np

from solvers.claim import Answer, Box, Budget, Claim
from solvers.graph import Array
from solvers.outside import NoAnswerError, UnavailableError
from solvers.outside.candidates import confirmed_near
from solvers.outside.children import check_time
from solvers.outside.obligations import Obligation, obligations, operation_count, ranges_of
from solvers.outside.query import Assignment, Query

_OPERATIONS_A_SECOND = 5_000  # writing that many takes about a tenth of the turn
_ALWAYS_TRIED = 2_000

Solve: TypeAlias = Callable[[Query, float], Assignment | None]  # at a precision; None is unsat


@dataclass(frozen=True)
class Procedure:
    prepare: Callable[[Query], Query]
    solve: Solve
    precisions: tuple[float, ...]  # tried in turn while a model is no counterexample
    doubt: str  # why a model may be none


def decide(claim: Claim, budget: Budget, start: Callable[[], Procedure]) -> Answer:
    doubts: list[str] = []
    try:
        _check_size(claim, budget)
        procedure = start()
        pending = obligations(claim, budget)
        for obligation in pending:
            query = procedure.prepare(obligation.query)
            for region in claim.regions:
                found = _settle(claim, region, query.within(ranges_of(region)), procedure, obligation)
                if isinstance(found, np.ndarray):
                    return Answer("refuted", witness=found)
                doubts += [found] if found else []
    except (NoAnswerError, UnavailableError) as error:
        doubts.append(str(error))
    if doubts:
        return Answer("unknown", reason="; ".join(dict.fromkeys([doubts[0], doubts[-1]])))
    return Answer("verified", share=1.0)


def _check_size(claim: Claim, budget: Budget) -> None:
    check_time(budget)
    count, seconds = operation_count(claim), budget.seconds_left
    if count > max(_ALWAYS_TRIED, _OPERATIONS_A_SECOND * seconds):
        raise NoAnswerError(f"a query of {count:,} operations is too large for a turn of {seconds:.2g} s")


def _settle(claim: Claim, region: Box, query: Query, procedure: Procedure, goal: Obligation) -> Array | str | None:
    """None if the query is unsat, else a counterexample, else what stands in the way."""
    for precision in procedure.precisions:
        model = procedure.solve(query, precision)
        if model is None:
            return None
        point = np.clip(np.nan_to_num(model.point(len(region.low))), region.low, region.high)
        if goal.partial is None:
            witness = point if model.exact else confirmed_near(claim, region, point)
            if witness is not None:
                return witness
    where = f"({', '.join(f'{value:.6g}' for value in point)})"
    if goal.partial is None:
        return f"its point {where} is no counterexample: {procedure.doubt}"
    return f"a {'division' if goal.partial == 'reciprocal' else goal.partial} may be undefined at {where}"
