"""Convergence where there are too many states for boxes: one ellipsoid, with every claim proved by matrices."""

from collections.abc import Iterator

import numpy as np

from certify.simulation.resting import resting_point
from certify.specification.convergence import Convergence, distance
from certify.specification.funnel import Ellipsoid, Funnel
from certify.verification.convergence import metrics
from certify.verification.convergence.proposal import NotProvedError
from solvers.chain import Chain, matrix_turns
from solvers.claim import Answer, Budget, Claim, Inequality
from solvers.differentiate import jacobian
from solvers.evaluate import Evaluator
from solvers.graph import Array
from solvers.matrix.shapes import level_shape
from solvers.search import weakest_point
from solvers.taylor import Taylor
from solvers.witness import enclose

_LEVELS = (1.0, 1e-2, 1e-4)  # shares of c1 - V at rest, from which an ellipsoid is tried
_RATES = (0.5, 0.05)  # shares of the linearisation's rate
_ROOM = 1.2  # between the level set and the ellipsoid
_UNASKED_STATES = 32  # beyond this, the proof takes longer than the check itself
_UNASKED = "with this many states and neurons it takes some time, so it needs --require-asymptotic"


def direct_funnel(condition: Convergence, budget: Budget, keep_covers: bool) -> tuple[Funnel, list[Answer]]:
    """The funnel, and the proofs of its claims in their order. Raises NotProvedError."""
    loop, c1 = condition.loop, condition.levels.c1
    if not condition.required and loop.x.size > _UNASKED_STATES:
        raise NotProvedError(_UNASKED)
    chain = Chain(matrix_turns(Taylor(keep_covers), brief=not condition.required))

    def proofs(*claims: Claim) -> list[Answer]:
        """Empty unless all are proved."""
        answers: list[Answer] = []
        for claim in claims:
            answers.append(answer := chain.decide(claim, budget).answer)
            if answer.status != "verified" and (budget.spent or "too many" in answer.reason):
                raise NotProvedError(
                    "time ran out" if budget.spent else answer.reason if condition.required else _UNASKED
                )
            if answer.status != "verified":
                return []
        return answers

    centre = resting_point(loop.closed, condition.inner_box, budget)
    if centre is None or not (bottom := float(Evaluator([loop.value])(centre)[0][0, 0])) < c1:
        raise NotProvedError("no resting point was found where V < c1")
    for share in _LEVELS:
        level = c1 if share == 1 else bottom + share * (c1 - bottom)
        for ellipsoid, rate in _proposals(condition, centre, level, budget):
            if not (contraction := proofs(condition.contracts_along(ellipsoid, rate))):
                continue
            descent = [condition.descends(level)] * (level < c1)
            if not (approach := proofs(*descent, condition.enters(level, (), ellipsoid))):
                raise NotProvedError("trajectories were not shown to come near enough to the resting point")
            ((_, high),) = enclose([distance(condition, ellipsoid, rate)], loop.x, centre, centre)
            for radius in float(high.max()) * np.logspace(2, 8, 4) + 1e-90:
                if rest := proofs(condition.rests(ellipsoid, rate, radius)):
                    return Funnel(level, (ellipsoid,), rate, radius, by_directions=True), approach + contraction + rest
            raise NotProvedError("the resting point could not be located")
    raise NotProvedError("the loop was not shown to contract near its resting point")


def _proposals(
    condition: Convergence, centre: Array, level: float, budget: Budget
) -> Iterator[tuple[Ellipsoid, float]]:
    """Ellipsoids around {V ≤ level}, in a norm in which the linearisation contracts, each with a rate to claim."""
    loop, box, discrete = condition.loop, condition.inner_box, condition.system.discrete
    linear = Evaluator([jacobian(loop.flow, loop.x)])(centre)[0].reshape(loop.x.size, -1)
    if not np.isfinite(linear).all() or not metrics.best_rate(linear, discrete) > 0:
        raise NotProvedError("the closed loop's linearisation does not decay")
    shape = level_shape(loop.value, level, loop.x, box, centre)
    whole = shape is not None and len(shape.variables) == loop.x.size
    first = shape.metric if shape and whole else np.diag(2 / (box.high - box.low))
    norms = [first, *metrics.from_linearisation(linear, first, discrete)][:2]
    rates = [float(metrics.contraction_rates(one, linear, discrete)) for one in norms]
    rate, norm = max(rates), norms[int(np.argmax(rates))]
    size = Ellipsoid(centre, norm).size(loop.x)
    within = Claim("size", loop.x, (box,), (Inequality(size, "<", 0.0), Inequality(loop.value, ">", level)), centre)
    if rate > 0 and (furthest := weakest_point(within, budget=budget)) is not None:
        ellipsoid = Ellipsoid(centre, norm / (_ROOM * np.linalg.norm(norm @ (furthest - centre))))
        yield from ((ellipsoid, float(f"{rate * share:.2g}")) for share in _RATES)
