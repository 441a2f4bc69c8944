"""The optimal control problem, as numbers at points. Input limits play no part in it."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from certify.systems.linear import linearise, lqr
from certify.systems.system import System
from certify.training.start import Start, find_start
from solvers.differentiate import jacobian
from solvers.errors import InputError
from solvers.evaluate import Evaluator, evaluate
from solvers.graph import Array, concat, variable

_PATHS = 200


@dataclass(frozen=True, eq=False)
class Samples:
    """x' = drift + gain v at the running cost state_cost + vᵀ r v, where v = u - u* is the effort."""

    drift: Array  # [count, n]
    gain: Array  # [count, n, k]
    state_cost: Array  # [count]
    r: Array

    def flow(self, effort: Array) -> Array:
        return self.drift + np.einsum("pnk,pk->pn", self.gain, effort)

    def effort_cost(self, effort: Array) -> Array:
        return (effort @ self.r * effort).sum(axis=1)

    def cost(self, effort: Array) -> Array:
        return self.state_cost + self.effort_cost(effort)

    def best_effort(self, gradients: Array) -> Array:
        """Policy improvement: v = -½ R⁻¹ gᵀ ∇V."""
        return -0.5 * np.einsum("pnk,pn->pk", self.gain, gradients) @ np.linalg.inv(self.r)

    def residual(self, gradients: Array) -> float:
        """Of the HJB equation, as a share of the running cost, both by their root mean square."""
        effort = self.best_effort(gradients)
        cost = self.cost(effort)
        return float(np.linalg.norm((gradients * self.flow(effort)).sum(axis=1) + cost) / np.linalg.norm(cost))


class OptimalControl:
    def __init__(self, system: System, start: Any = None) -> None:
        if not system.inputs:
            raise InputError(f"{system.name}: it has no inputs, so there is no controller to train. List `inputs`.")
        if system.cost is None:
            raise InputError(f"{system.name}: training minimises a cost, and it has none. Add [cost] with q and r.")
        if system.stand_in_domain:
            raise InputError(f"{system.name}: {system.stand_in_domain} Only `certify reach` does without.")
        if system.angles:
            raise InputError(
                f"{system.name}: policy iteration learns no V that is periodic, as `angles` needs. Use `certify grow`, "
                "or give the angle a range under [domain] in place of `angles`."
            )
        self.system, self.cost = system, system.cost
        self.states = len(system.states)
        self.rest = system.state_at_rest
        self.centre = (system.domain.high + system.domain.low) / 2
        self.half_width = (system.domain.high - system.domain.low) / 2
        self.linear = linearise(system)
        self.lqr = lqr(system)
        both = variable(self.states + len(system.inputs))
        x, u = both[: self.states], both[self.states :]
        flow = system.dynamics(concat([x, u]))
        self._terms = Evaluator([flow, jacobian(flow, u), system.cost.q(x)])
        self._require_well_posed()
        self._given = start

    @cached_property
    def start(self) -> Start:
        """Tested on first use, so that a size too large for memory is refused without waiting for it."""
        return find_start(self.system, self._given)

    def at(self, points: Array) -> Samples:
        system = self.system
        inputs = np.tile(system.input_at_rest, (len(points), 1))
        drift, gain, cost = self._terms(np.hstack([points, inputs]))
        broken = ~np.isfinite(np.hstack([drift, gain, cost])).all(axis=1)
        if broken.any():
            where = system.describe(points[broken][0], 3)
            raise InputError(f"{system.name}: the dynamics or the cost are undefined at {where}. Shrink [domain].")
        if cost.min() < -1e-12 * np.abs(cost).max():
            where = system.describe(points[cost.argmin()], 3)
            raise InputError(
                f"{system.name}: the cost q is negative at {where}. Make it zero at rest, positive elsewhere."
            )
        return Samples(drift, gain.reshape(len(points), self.states, -1), cost[:, 0], self.cost.r)

    def _require_well_posed(self) -> None:
        """The improvement step needs F affine in u, and a finite cost needs a true rest that costs nothing."""
        system, random = self.system, np.random.default_rng(0)
        points = np.vstack([self.rest, self.uniform(32, random)])
        samples = self.at(points)
        effort = random.normal(size=(len(points), len(system.inputs)))
        actual = evaluate(system.dynamics, np.hstack([points, system.input_at_rest + effort]))
        size = np.abs(samples.flow(effort)).max()
        if not np.abs(actual - samples.flow(effort)).max() <= 1e-9 * size:
            raise InputError(
                f"{system.name}: the dynamics are not affine in the inputs, which policy iteration needs. "
                "Make each such input a state, and let its rate be the input."
            )
        if np.abs(samples.drift[0]).max() > 1e-4 * size:
            raise InputError(f"{system.name}: the plant does not rest at its equilibrium. Correct [equilibrium].")
        if not samples.state_cost[0] < 1e-8 * samples.state_cost.max():
            raise InputError(f"{system.name}: the cost q must be zero at the equilibrium and positive away from it.")

    def uniform(self, count: int, random: np.random.Generator) -> Array:
        return self.centre + self.half_width * random.uniform(-1, 1, (count, self.states))

    def collocation(self, count: int, random: np.random.Generator) -> Array:
        """Points that crowd towards the faces, where a fit is loosest, and a fifth drawn in towards x*."""
        points = self.centre + self.half_width * np.cos(random.uniform(0, np.pi, (count, self.states)))
        near = count // 5
        points[:near] = self.rest + (points[:near] - self.rest) * random.uniform(0.02, 1, (near, 1))
        return points

    def excursions(self, count: int, random: np.random.Generator) -> Array:
        """At most `count` points outside the domain through which the starting controller takes the plant.

        The cost to go depends on them, so a fit to the domain alone leaves it, and the control out there, open.
        """
        paths = self.start.follow(self.uniform(_PATHS, random))
        arrives = np.abs((paths[-1] - self.rest) / self.half_width).max(axis=1) < 1
        visited = paths[:, arrives].reshape(-1, self.states)
        outside = visited[np.abs((visited - self.centre) / self.half_width).max(axis=1) > 1]
        return random.permutation(outside)[: min(count, len(outside) // 10)]  # neighbours on a path say the same
