"""The retraining loss: a sum of squares, over the weights of V and of a separate controller together."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from certify.synthesis.network import Network
from certify.synthesis.plant import Plant
from solvers.differentiate import gradient
from solvers.evaluate import Evaluator, evaluate
from solvers.graph import Array, Graph

_UNDEFINED = 1e3  # the residual of a point at which a value is not finite


@dataclass(frozen=True, eq=False)
class Models:
    value: Graph
    controller: Graph | None


class Networks:
    """Both models over one vector of weights, V's first."""

    def __init__(self, models: Models, plant: Plant, frozen: bool) -> None:
        self.plant, self.fixed = plant, models.controller
        self.value = Network(models.value)
        self.controller = None if frozen or models.controller is None else Network(models.controller)
        parts = [self.value] if self.controller is None else [self.value, self.controller]
        self.weights = np.concatenate([part.weights for part in parts])
        # A controller's last layer meets a clip or a squash, so the residuals are far from linear in it.
        self.layers = self.value.layers + [one._replace(last=False) for part in parts[1:] for one in part.layers]


class Snapshot:
    """The networks at one vector of weights."""

    def __init__(self, networks: Networks, weights: Array) -> None:
        self.plant, self._networks = networks.plant, networks
        self._of_value, self._of_controller = np.split(weights, [networks.value.size])
        value = networks.value.graph(self._of_value)
        trained = networks.controller
        self.models = Models(value, trained.graph(self._of_controller) if trained else networks.fixed)
        self._values, self._slopes = Evaluator([value.output]), Evaluator([gradient(value.output, value.input)])

    def values(self, points: Array) -> Array:
        return self._values(points)[0][:, 0]

    def slopes(self, points: Array) -> Array:
        return self._slopes(points)[0]

    def outputs(self, points: Array) -> Array:
        if self.models.controller is None:
            return np.zeros((len(points), len(self.plant.system.inputs)))
        return evaluate(self.models.controller, self.plant.observed(points))

    def state(self, points: Array) -> tuple[Array, Array, Array]:
        """What the plant needs to know."""
        return points, self.slopes(points), self.outputs(points)

    def value_rows(self, points: Array, mix: Array, directions: Array | None = None) -> Array:
        rows = self._networks.value.jacobian(self._of_value, points, mix[:, None], directions)
        return np.pad(rows, ((0, 0), (0, len(self._of_controller)))) if len(self._of_controller) else rows

    def controller_rows(self, points: Array, mix: Array) -> Array:
        network = self._networks.controller
        if network is None:
            return np.zeros((len(points), len(self._of_value)))
        rows = network.jacobian(self._of_controller, self.plant.observed(points), mix)
        return np.pad(rows, ((0, 0), (len(self._of_value), 0)))


class Term(Protocol):
    @property
    def hinge(self) -> bool:
        """Whether only positive residuals count."""

    def residuals(self, at: Snapshot) -> Array: ...

    def rows(self, at: Snapshot, chosen: np.ndarray) -> Array:
        """The Jacobian of the chosen residuals."""


@dataclass(frozen=True, eq=False)
class Height:
    """weight · (V - target). A negative weight makes the hinge ask for V ≥ target."""

    points: Array
    target: Array | float
    weight: Array
    hinge: bool = False

    def residuals(self, at: Snapshot) -> Array:
        return self.weight * (at.values(self.points) - self.target)

    def rows(self, at: Snapshot, chosen: np.ndarray) -> Array:
        return at.value_rows(self.points[chosen], self.weight[chosen])


@dataclass(frozen=True, eq=False)
class Slope:
    """∇V · direction + offset: with a flow and a cost, the residual of policy evaluation."""

    points: Array
    directions: Array
    offset: Array | float
    hinge = False

    def residuals(self, at: Snapshot) -> Array:
        return np.asarray((at.slopes(self.points) * self.directions).sum(axis=1) + self.offset)

    def rows(self, at: Snapshot, chosen: np.ndarray) -> Array:
        return at.value_rows(self.points[chosen], np.zeros(len(chosen)), self.directions[chosen])


@dataclass(frozen=True, eq=False)
class Falling:
    """dV/dt ≤ -margin in the closed loop as it would be deployed, or else the point lies outside the region.

    The nearer of the two counts: beyond the basin of attraction, only the second can be had.
    """

    points: Array
    margin: Array
    weight: Array
    outside: Height
    hinge = True

    def _rising(self, at: Snapshot) -> Array:
        return self.weight * (at.plant.rate(*at.state(self.points)) + self.margin)

    def residuals(self, at: Snapshot) -> Array:
        return np.fmin(self._rising(at), self.outside.residuals(at))

    def rows(self, at: Snapshot, chosen: np.ndarray) -> Array:
        falls = (self._rising(at) < self.outside.residuals(at))[chosen]
        points, weight = self.points[chosen], (self.weight[chosen] * falls)[:, None]
        by_slope, by_output = at.plant.sensitivity(*at.state(points))
        rows = at.value_rows(points, self.outside.weight[chosen] * ~falls, by_slope * weight)
        return rows + at.controller_rows(points, by_output * weight)


@dataclass(frozen=True, eq=False)
class Action:
    """mix · (the separate controller's output - target)."""

    points: Array
    target: Array
    mix: Array
    hinge = False

    def residuals(self, at: Snapshot) -> Array:
        return np.asarray(((at.outputs(self.points) - self.target) * self.mix).sum(axis=1))

    def rows(self, at: Snapshot, chosen: np.ndarray) -> Array:
        return at.controller_rows(self.points[chosen], self.mix[chosen])


@dataclass(frozen=True, eq=False)
class Roomy:
    """V on the domain's boundary is at least its mean on a shell, so the region holds about the shell's volume."""

    boundary: Array
    shell: Array
    shares: Array
    weight: float
    hinge = True

    def residuals(self, at: Snapshot) -> Array:
        return np.asarray(self.weight * (self.shares @ at.values(self.shell) - at.values(self.boundary)))

    def rows(self, at: Snapshot, chosen: np.ndarray) -> Array:
        mean = at.value_rows(self.shell, self.shares).sum(axis=0)
        return np.asarray(self.weight * (mean - at.value_rows(self.boundary[chosen], np.ones(len(chosen)))))


@dataclass(frozen=True, eq=False)
class Loss:
    networks: Networks
    terms: list[tuple[str, Term]]  # each with the name under which it is reported

    def parts(self, weights: Array) -> dict[str, float]:
        totals = dict.fromkeys((name for name, _ in self.terms), 0.0)
        for (name, _), residuals in zip(self.terms, self._each(Snapshot(self.networks, weights)), strict=True):
            totals[name] += float(residuals @ residuals)
        return totals

    def residuals(self, weights: Array) -> Array:
        return np.concatenate(self._each(Snapshot(self.networks, weights)))

    def linearised(self, weights: Array) -> tuple[Array, Array]:
        at, residuals, rows = Snapshot(self.networks, weights), [np.zeros(0)], [np.zeros((0, len(weights)))]
        for (_, term), values in zip(self.terms, self._each(at), strict=True):
            chosen = np.flatnonzero(values > 0) if term.hinge else np.arange(len(values))
            if len(chosen):
                residuals.append(values[chosen])
                rows.append(term.rows(at, chosen))
        return np.concatenate(residuals), np.vstack(rows)

    def _each(self, at: Snapshot) -> list[Array]:
        raw = [(term.residuals(at), 0.0 if term.hinge else -np.inf) for _, term in self.terms]
        return [np.where(np.isfinite(values), np.maximum(values, least), _UNDEFINED) for values, least in raw]
