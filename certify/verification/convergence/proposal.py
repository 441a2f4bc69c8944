"""Proposes the sets of a funnel, from samples of the set that trajectories are known to end in. None of it is proof."""

import numpy as np

from certify.simulation.resting import resting_point
from certify.specification.funnel import Ellipsoid
from certify.specification.loop import LyapunovLoop
from certify.verification.convergence import metrics
from solvers.claim import Box, Budget
from solvers.differentiate import jacobian
from solvers.evaluate import Evaluator
from solvers.graph import Apply, Array, walk

_RAYS = 32  # for each state, up to six
_SHARES = np.array([1.0, 0.85, 0.65, 0.4, 0.2, 0.06, 0.015, 0.002])  # of the way along a ray, at which it is sampled
_BESIDE = 1e-7  # of the box: how far from the resting point its sides are sampled
_ROOM = 1.08  # between the samples that an ellipsoid must hold and its surface
_SLOWEST = 0.02  # of the linearisation's rate: a sample that decays more slowly counts as not decaying
_STEADY = 0.6  # of the rate at the centre: what the last ellipsoid must keep throughout
_CLAIMED = 0.85  # of the least rate on the samples
_FEW_KINKS = 1  # that may cross the last ellipsoid. With more, descending further is cheaper than bounding slopes.
_PROGRESS = 0.8  # the largest share of the volume that a further ellipsoid may keep
_LONGEST_CHAIN = 10
_NO_CHAIN = "no smaller set was found that trajectories enter; they may circle, or rest at several points"


class NotProvedError(Exception):
    """One step of the proof did not go through. The message says why, in words for the user."""


class HopelessError(NotProvedError):
    """The obstacle is at a resting point, so no other chain of sets is worth a try."""


class Proposer:
    """The set is that of the states in the box with V ≤ level that lie in every ellipsoid of the chain."""

    def __init__(self, loop: LyapunovLoop, box: Box, level: float, budget: Budget) -> None:
        self._box, self._n, self._discrete, self._budget = box, loop.x.size, loop.closed.timing.stepped, budget
        self._value, self._flow, self._rate = (Evaluator([node]) for node in (loop.value, loop.flow, loop.rate))
        self._jacobian = Evaluator([jacobian(loop.flow, loop.x)])
        applied = [node for node in walk([loop.flow]) if isinstance(node, Apply)]
        kinks = [node for node in applied if node.function.name in ("relu", "abs", "step")]
        self._switches = Evaluator([loop.x, *(node.args[0] for node in kinks)])
        self._jumps = np.array([node.function.name == "step" for node in kinks], dtype=bool)
        self._describe, self._find_rest = loop.system.describe, loop.closed.find_rest
        self._random = np.random.default_rng(0)
        self._centre = self._locate(loop, level)
        directions = self._random.standard_normal((_RAYS * min(self._n, 6), self._n))
        self._directions = directions / np.linalg.norm(directions, axis=1, keepdims=True)
        beside = self._directions[:_RAYS] * (box.high - box.low) * _BESIDE
        beside = np.vstack([beside, -beside])
        self.central_kinks, jumps = self._crossings(beside)  # those that pass through the resting point
        if jumps:
            raise NotProvedError("the flow may jump at the resting point")
        self._central = self._jacobians(beside if self.central_kinks else beside[:1] * 0)  # on each side of those
        if not np.isfinite(self._central).all():
            raise NotProvedError("the closed loop has no derivative at its resting point")
        self._linear = self._central.mean(axis=0)
        self._best_rate = min(metrics.best_rate(one, self._discrete) for one in (self._linear, *self._central))
        if not self._best_rate > 0:
            raise NotProvedError("the closed loop has no stable linearisation at its resting point")
        self._strays = np.empty((0, self._n))  # offsets at which an earlier proposal failed, and their neighbours
        self._rim: Array | None = None  # offsets to the set's surface, once it has been surveyed
        self.restart(level)

    @property
    def frame(self) -> Ellipsoid | None:
        return self.chain[-1] if self.chain else None

    def restart(self, level: float) -> None:
        self.level, self.chain = level, tuple[Ellipsoid, ...]()
        self._shape = np.diag(2 / (self._box.high - self._box.low))  # a norm in which the set is about round
        self._longest, self._claimed = np.inf, _CLAIMED  # for the last ellipsoid: its longest half-axis, and its rate
        self._survey(4)

    def extend(self, ellipsoid: Ellipsoid) -> None:
        """Trajectories are now known to end in this one too."""
        self.chain, self._shape, self._rim = (*self.chain, ellipsoid), ellipsoid.metric, None

    def ask_for_less(self, ellipsoid: Ellipsoid, slower: bool) -> None:
        """Contraction was not proved on this one, so the next is smaller, and perhaps claims a lower rate."""
        self._longest, self._claimed = np.linalg.norm(ellipsoid.axes, 2) / 8, self._claimed / (1 + slower)

    def learn(self, points: Array) -> None:
        self._require_one_resting_point(points[:1] - self._centre)
        offsets = (points[:8] - self._centre).repeat(16, axis=0)
        self._strays = np.vstack([self._strays, points - self._centre, self._near(offsets)])

    def lower_level(self) -> float | None:
        """A level to which V seems to fall, if there is one well below the present."""
        offsets, bottom = self._samples(), self._values(np.zeros((1, self._n)))[0]
        values, rates = self._values(offsets), self._rate(self._centre + offsets)[0][:, 0]
        stalls = (values + self._discrete * rates)[~(rates < 0)].max(initial=bottom)
        height = max(2 * (stalls - bottom), (self.level - bottom) / 1024)
        return float(bottom + height) if height < 0.7 * (self.level - bottom) else None

    def next_ellipsoid(self) -> tuple[Ellipsoid, float | None]:
        """One that trajectories seem to enter, and a rate if the loop also seems to contract on it."""
        offsets = self._samples()
        velocities = self._velocities(offsets)
        norms = [self._shape, *metrics.from_linearisation(self._linear, self._shape, self._discrete)]
        if last := self._last(norms, offsets, velocities):
            return last
        slow = offsets[np.argsort(metrics.decay(norms[-1], offsets, velocities, self._discrete))[:2]]
        self._require_one_resting_point(slow)
        depths = np.linalg.norm(offsets @ self._shape.T, axis=1)
        for inner in (0.0, 0.1, 0.3, 0.6):
            if self._budget.spent:
                raise NotProvedError("time ran out")
            outer = (depths >= inner * np.median(depths[: len(self._directions)])) & np.isfinite(velocities).all(axis=1)
            norms.append(metrics.fitted(self._shape, offsets[outer], velocities[outer], self._discrete))
            if not inner and (last := self._last(norms[-1:], offsets, velocities)):
                return last
        rim, choices = offsets[: len(self._directions)], []
        for norm in norms:
            lengths = np.linalg.norm(rim @ norm.T, axis=1)
            size = max(self._stall(norm, offsets, velocities) * _ROOM, lengths.max() * _SHARES[-2])
            choices.append((np.mean(np.minimum(size / lengths, 1.0) ** self._n), norm / size))
        kept, metric = min(choices, key=lambda choice: choice[0])
        if not kept < _PROGRESS or len(self.chain) >= _LONGEST_CHAIN:
            raise NotProvedError(_NO_CHAIN)
        return self._ellipsoid(metric), None

    def _last(self, norms: list[Array], offsets: Array, velocities: Array) -> tuple[Ellipsoid, float] | None:
        """The largest ellipsoid on which the loop contracts steadily, in the first norm that is nearly the fastest."""
        central = [float(metrics.contraction_rates(norm, self._central, self._discrete).min()) for norm in norms]
        for norm, rate in sorted(
            zip(norms, central, strict=True), key=lambda pair: -min(pair[1], _STEADY * self._best_rate)
        ):
            whole = _ROOM * np.linalg.norm(offsets @ norm.T, axis=1).max()
            size = min(whole, self._longest * np.linalg.svd(norm, compute_uv=False)[-1])
            least = max(self._stall(norm, offsets, velocities), size * 1e-5)
            while rate > 0 and size > least:
                if (steady := self._steady_rate(norm / size, rate)) is not None:
                    return self._ellipsoid(norm / size), self._claimed * steady
                size /= 2.5
        return None

    def _steady_rate(self, metric: Array, central: float) -> float | None:
        radii = np.resize([1.0, 1.0, 0.7, 0.3], len(self._directions))[:, None]
        offsets = (self._directions * radii) @ np.linalg.inv(metric).T
        kinks, jumps = self._crossings(offsets)
        if jumps or kinks > self.central_kinks + _FEW_KINKS:
            return None
        rate = float(metrics.contraction_rates(metric, self._jacobians(offsets), self._discrete).min())
        return min(rate, central) if rate > _STEADY * central else None

    def _crossings(self, offsets: Array) -> tuple[int, int]:
        """How many kinks, and how many jumps, pass between these points."""
        switches = self._switches(self._centre + offsets)[1:]
        counts = np.array([((one.min(axis=0) < 0) & (one.max(axis=0) > 0)).sum() for one in switches], dtype=int)
        return int(counts[~self._jumps].sum()), int(counts[self._jumps].sum())

    def _stall(self, norm: Array, offsets: Array, velocities: Array) -> float:
        """The largest norm of a sample at which that norm does not decay."""
        slow = metrics.decay(norm, offsets, velocities, self._discrete) < _SLOWEST * self._best_rate
        reached = offsets[slow] + self._discrete * np.nan_to_num(velocities[slow])
        return float(_ROOM * np.linalg.norm(np.vstack([offsets[slow], reached]) @ norm.T, axis=1).max(initial=0.0))

    def _ellipsoid(self, metric: Array) -> Ellipsoid:
        try:
            return Ellipsoid(self._centre, metrics.with_modes_apart(metric, self._linear, self._discrete))
        except ValueError:
            raise NotProvedError("the states differ too much in scale") from None

    def _locate(self, loop: LyapunovLoop, level: float) -> Array:
        point = resting_point(loop.closed, self._box, self._budget)
        if point is None or not self._box.contains(point) or not self._value(point)[0][0, 0] < level:
            raise NotProvedError("no resting point was found where V < c1")
        return point

    def _require_one_resting_point(self, offsets: Array) -> None:
        """Newton's method from where trajectories are slow. A second resting point ends the search at once."""
        for offset in offsets:
            point = self._find_rest(self._centre + offset)
            other = np.zeros((1, self._n)) if point is None else point[None] - self._centre
            if point is not None and np.linalg.norm(other @ self._shape.T) > 1e-3 and self._inside(other)[0]:
                raise HopelessError(f"the loop seems to rest at {self._describe(point, 3)} as well")

    def _samples(self) -> Array:
        """Offsets from the resting point, starting with those on the set's surface."""
        rim = self._survey(2) if self._rim is None else self._rim
        return np.vstack([*(rim * share for share in _SHARES), self._strays[self._inside(self._strays)]])

    def _survey(self, rounds: int) -> Array:
        """Finds where rays leave the set, by bisection on the logarithm of their length, and its shape from those."""
        for _ in range(rounds):
            rays = self._directions @ np.linalg.inv(self._shape).T
            rays *= 2 / np.abs(rays / (self._box.high - self._box.low)).max(axis=1, keepdims=True)
            for step in 2.0 ** np.arange(4, -7, -1):
                rays = np.where(self._inside(rays * 2.0**-step)[:, None], rays, rays * 2.0**-step)
            rim = rays * 2.0**-step
            round_rim = rim @ self._shape.T  # the ellipsoid through these points, by least squares
            squares = (round_rim[:, :, None] * round_rim[:, None]).reshape(len(rim), -1)
            factor = metrics.root(np.linalg.lstsq(squares, np.ones(len(rim)))[0].reshape(self._n, -1))
            if factor is None:
                factor = metrics.root(np.linalg.inv(round_rim.T @ round_rim * (self._n / len(rim))))
            self._shape = self._shape if factor is None else factor @ self._shape
            if factor is None or np.linalg.cond(factor) < 1.5:
                break
        self._rim = rim
        return np.asarray(rim)

    def _near(self, offsets: Array) -> Array:
        lengths = np.linalg.norm(offsets @ self._shape.T, axis=1, keepdims=True)
        jitter = self._random.standard_normal(offsets.shape) * 10 ** self._random.uniform(-2.5, -0.5, lengths.shape)
        return np.asarray(offsets + (jitter * lengths) @ np.linalg.inv(self._shape).T)

    def _inside(self, offsets: Array) -> np.ndarray:
        points = self._centre + offsets
        inside = np.array(((self._box.low <= points) & (points <= self._box.high)).all(axis=1))
        for ellipsoid in self.chain:
            inside &= np.linalg.norm(offsets @ ellipsoid.metric.T, axis=1) <= 1 + 1e-9
        if inside.any():
            inside[inside] = self._values(offsets[inside]) <= self.level
        return np.asarray(inside)

    def _values(self, offsets: Array) -> Array:
        return self._value(self._centre + offsets)[0][:, 0]

    def _velocities(self, offsets: Array) -> Array:
        return self._flow(self._centre + offsets)[0]

    def _jacobians(self, offsets: Array) -> Array:
        return self._jacobian(self._centre + offsets)[0].reshape(-1, self._n, self._n)
