"""That no controller is more than so much cheaper than this one.

With the running cost ℓ, wherever c1 ≤ V ≤ c2:

    V' ≤ -ℓ / γ under the controller,   and   V' ≥ -β ℓ under every input.

To bring V down from v to c1, the controller therefore pays at most γ (v - c1). Any other pays at least (v - c1) / β
while it is in that band, and since ℓ ≥ 0 on all of Ω, it gains nothing elsewhere. The ratio is at most γ β.
"""

import numpy as np

from certify.loop.closed import ClosedLoop
from certify.loop.controller import saturate
from certify.loop.wiring import optimal
from certify.specification.base import Condition
from certify.support.textfile import percent_up
from solvers.claim import Claim, Inequality
from solvers.differentiate import gradient, pullback
from solvers.exact_squares import is_nonnegative
from solvers.graph import Node, constant, substitute, total, variable
from solvers.structure import is_affine


def gap_obstacle(closed: ClosedLoop) -> str | None:
    """Why the claim cannot be stated for this loop, and what to do."""
    system, u = closed.system, variable(len(closed.system.inputs))
    if not system.inputs:
        return "has no inputs, so there is no other controller to compare with"
    if system.cost is None:
        return "has no [cost]. Add one"
    if closed.timing.stepped or closed.timing.sampled:
        return "is sampled or in discrete time, and the claim is about control at every instant. Check the ideal loop"
    if not closed.plain:
        return "has [constant] parameters. Put them under [uncertain]"
    parameters = variable(len(closed.plant.parameters)) if system.uncertain else None
    if not is_affine(closed.plant.equations(variable(len(system.states)), u, parameters), u):
        return "is not of the form f(x) + g(x)*u, so the best input has no closed form. Put a saturation under [limits]"
    return None


class Gap(Condition):
    name, corollary, effort = "gap", True, 5

    @property
    def applies(self) -> bool:
        return self.setting.cost_factors is not None

    @property
    def statement(self) -> str:
        factors = self.setting.cost_factors
        assert factors is not None
        gap = factors.allowed if np.isfinite(factors.allowed) else factors.gap
        return f"cost within {percent_up(gap)} of the least" if gap > 0 else "the cost is near the least"

    def make_claims(self) -> list[Claim]:
        factors, system = self.setting.cost_factors, self.system
        assert factors is not None
        if gap_obstacle(self.loop.closed) or min(factors.gamma, factors.beta) <= 0 or factors.gap > factors.allowed:
            return [self.false_claim(self.loop.domain)]
        assert system.cost is not None
        (rate, cost), (best_rate, best_cost) = self.under_controller(), self.under_best_input(factors.beta)
        # R is positive definite, so ℓ ≥ 0 is q ≥ 0. That has no room for rounding at rest, so it is shown exactly.
        q = system.cost.q(self.loop.x)
        nonnegative = Inequality(q, ">=", 0.0)
        if is_nonnegative(system.cost.q.output, system.domain):
            nonnegative = Inequality(constant(0.0), "<", 1.0, needs=(q,))
        return [
            self.within_band(Inequality(rate * factors.gamma + cost, "<=", 0.0)),
            self.within_band(Inequality(best_rate + best_cost * factors.beta, ">=", 0.0)),
            Claim(self.name, self.loop.x, (self.loop.domain,), (nonnegative,), self.loop.equilibrium),
        ]

    def within_band(self, holds: Inequality) -> Claim:
        return self.within_region(holds, Inequality(self.setting.motion.value, "<", self.levels.c1))

    def under_controller(self) -> tuple[Node, Node]:
        """V' and ℓ."""
        motion, plant = self.setting.motion, self.loop.closed.plant
        return motion.rate, plant.cost(motion.state, plant.acting(motion.control, motion.parameters))

    def under_best_input(self, beta: float) -> tuple[Node, Node]:
        """V' and ℓ under the input that makes V' + β ℓ least, which is u* - R⁻¹ gᵀ ∇V / (2 β).

        For a diagonal R that sum is a parabola in each input, so the clipped input is the best within the limits. For
        any other R the limits are ignored, which only lets more inputs compete.
        """
        motion, plant, system = self.setting.motion, self.loop.closed.plant, self.system
        assert system.cost is not None
        u, rest = variable(len(system.inputs)), system.input_at_rest
        slope = gradient(motion.value, motion.variables.input)[: motion.state.size]
        flow = plant.equations(motion.state, u, motion.parameters)
        best = optimal(system, flow, u, slope / beta)
        if np.count_nonzero(system.cost.r) == len(rest):
            best = saturate(system.widest_limits, best)
        (drift,) = substitute([flow], {u: constant(rest)})
        return total(slope * drift) + total(pullback(flow, u, slope) * (best - rest)), plant.cost(motion.state, best)
