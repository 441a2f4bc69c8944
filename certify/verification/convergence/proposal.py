"""Proposes a resting point, and an ellipsoid on which the flow seems to contract. Nothing here is rigorous."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from certify.specification.loop import ClosedLoop
from certify.verification.convergence.outcome import NotProvedError
from solvers.differentiate import gradient, jacobian
from solvers.evaluate import Evaluator
from solvers.graph import Array

_RAYS = 32  # for each state, up to four
_ROOM = 1.08  # between the level set and the ellipsoid around it
_LEVELS = 6
_MOST_STATES = 40  # the Lyapunov equation is solved as one dense system in n² unknowns


@dataclass(frozen=True, eq=False)
class Ellipsoid:
    """‖metric (x - centre)‖ ≤ 1. It seems to hold {V ≤ level}, and distances in it seem to shrink at `rate`."""

    centre: Array
    metric: Array
    level: float
    rate: float


class Proposer:
    def __init__(self, loop: ClosedLoop) -> None:
        self._loop, self._n = loop, loop.x.size
        self._value, self._flow = Evaluator([loop.value]), Evaluator([loop.flow])
        self._jacobian = Evaluator([jacobian(loop.flow, loop.x)])
        self._centre = self._resting_point()
        self.bottom = float(self._values(self._centre)[0])
        self._linear = self._jacobians(self._centre)[0]
        self._best_rate = -float(np.linalg.eigvals(self._linear).real.max())
        if not self._best_rate > 0:
            raise NotProvedError("the closed loop has no stable linearisation at its resting point")
        self._shape = self._curvature()
        directions = np.random.default_rng(0).standard_normal((_RAYS * min(self._n, 4), self._n))
        self._directions = directions / np.linalg.norm(directions, axis=1, keepdims=True)
        self.strays = np.empty((0, self._n))  # points of the level set that an earlier ellipsoid missed

    def ellipsoid(self, c1: float) -> Ellipsoid:
        """For c1, or else for a lower level, around which the flow is closer to linear."""
        if not self.bottom < c1:
            raise NotProvedError("no resting point was found where V < c1")
        metrics, tried = list(self._metrics()), []
        for level in (c1, *(self.bottom + (c1 - self.bottom) / 4**k for k in range(1, _LEVELS))):
            rim = np.concatenate([self._rim(level), self.strays[self._values(self.strays) <= level] - self._centre])
            tried += [self._fit(metric, rim, level) for metric in metrics]
            best = max(tried, key=lambda one: one.rate)
            if best.rate > self._best_rate / 4:
                return best
        if best.rate > 0:
            return best
        raise NotProvedError("no ellipsoid was found around the resting point on which the flow contracts")

    def _resting_point(self) -> Array:
        """Newton's method from x*, with the best of several step lengths."""
        point = self._loop.equilibrium
        for _ in range(40):
            flow, slope = self._flow(point)[0][0], self._jacobians(point)[0]
            if not (np.isfinite(flow).all() and np.isfinite(slope).all()):
                raise NotProvedError("the closed loop has no derivative near the equilibrium")
            steps = np.outer([0, 1, 0.5, 0.1, 0.01], np.linalg.lstsq(slope, flow)[0])
            speeds = np.nan_to_num(np.linalg.norm(self._flow(point - steps)[0], axis=1), nan=np.inf)
            point = point - steps[speeds.argmin()]
            if not speeds.min() < 0.999 * speeds[0]:
                break
        return point

    def _curvature(self) -> Array:
        """V's Hessian, where that is positive definite."""
        loop = self._loop
        hessian = Evaluator([jacobian(gradient(loop.value, loop.x), loop.x)])(self._centre)[0].reshape(self._n, -1)
        return hessian if _root(hessian) is not None else np.eye(self._n)

    def _metrics(self) -> Iterator[Array]:
        """From the level set's own shape, which fits it best, to the shapes in which the linearisation is fastest."""
        identity, forms = np.eye(self._n), [self._shape]
        for share in (0.0, 0.7, 0.95) if self._n <= _MOST_STATES else ():
            shifted = (self._linear + share * self._best_rate * identity).T
            operator = np.kron(shifted, identity) + np.kron(identity, shifted)
            forms.append(np.linalg.solve(operator, -self._shape.ravel()).reshape(identity.shape))
        yield from (root for root in map(_root, forms) if root is not None)

    def _rim(self, level: float) -> Array:
        """Offsets from the centre to where rays leave the level set, by bisection on the logarithm of their length."""
        domain = self._loop.domain
        rays = np.linalg.solve(np.linalg.cholesky(self._shape).T, self._directions.T).T
        room = np.where(rays > 0, domain.high - self._centre, domain.low - self._centre)
        rays = rays * np.abs(room / rays).min(axis=1, keepdims=True)
        outside = np.ones((len(rays), 1))
        for step in 2.0 ** np.arange(3, -7, -1):
            nearer = outside * 2.0**-step
            outside = np.where(self._values(self._centre + rays * nearer)[:, None] > level, nearer, outside)
        return np.asarray(rays * outside)

    def _fit(self, metric: Array, rim: Array, level: float) -> Ellipsoid:
        metric = metric / (_ROOM * np.linalg.norm(rim @ metric.T, axis=1).max())
        linear = metric @ self._linear @ np.linalg.inv(metric)
        metric = np.linalg.eigh(linear + linear.T)[1].T @ metric  # the same ellipsoid, with fast and slow axes apart
        axes = np.linalg.inv(metric)
        radii = np.resize([1.0, 1.0, 0.7, 0.3], len(self._directions))[:, None]
        slopes = metric @ self._jacobians(self._centre + (self._directions * radii) @ axes.T) @ axes
        symmetric = (slopes + slopes.transpose(0, 2, 1)) / 2
        rate = -float(np.linalg.eigvalsh(symmetric).max()) if np.isfinite(symmetric).all() else -np.inf
        return Ellipsoid(self._centre, metric, level, min(rate, self._best_rate))

    def _values(self, points: Array) -> Array:
        return self._value(points)[0][:, 0]

    def _jacobians(self, points: Array) -> Array:
        return self._jacobian(points)[0].reshape(-1, self._n, self._n)


def _root(form: Array) -> Array | None:
    """L with LᵀL = form, if the form is safely positive definite."""
    if not np.isfinite(form).all():
        return None
    values, vectors = np.linalg.eigh(form + form.T)
    return np.asarray((vectors * np.sqrt(values / 2)).T) if values[0] > 1e-12 * values[-1] > 0 else None
