"""Trains V, and the controller with it, on fresh points and on the counterexamples that a search finds."""

import time
from collections.abc import Callable
from dataclasses import astuple, dataclass, field, fields, replace
from typing import Any

import numpy as np

from certify.synthesis.layers import Layer, Network
from certify.synthesis.optimiser import Soap
from certify.synthesis.penalties import CONDITIONS, Dials, Guides, Penalties, PointWeights
from certify.synthesis.sampling import Sampler
from certify.synthesis.task import Models, Task
from solvers.claim import Budget
from solvers.evaluate import evaluate
from solvers.graph import Array, Graph, Node, apply, concat, constant, total, variable
from solvers.tape import FloatTape

_EVEN, _AWKWARD, _REMEMBERED, _GUIDED = 256, 256, 128, 128  # points in each step
_FURTHER, _REQUIRED = 96, 32  # more, where they apply: states of the region that are not starts, and required starts
_INCLUSION = 4.0  # the weight of the required starts, against that of the volume
_BURST = 32  # steps between searches
_CLIMBERS, _MEMORY = 256, 1024
_LOWEST = -12.0  # height of c1
Range = tuple[float, float]


@dataclass(frozen=True)
class Schedule:
    """One stretch of training. It ends with its steps or its seconds, and each range runs from its start to its end."""

    steps: int
    seconds: float = np.inf
    rate: float = 0.01  # of learning, at the start. It falls to zero.
    weight: Range = (20.0, 1000.0)
    sharpness: Range = (5.0, 50.0)
    margin: float = 0.01
    gap: float = 0.01
    decay: float = 0.0
    growth: float = 1.0  # the weight of the volume
    imitation: float = 0.0
    fitting: float = 0.0
    counterexamples: float = 0.1  # their weight, against that of the fresh points


@dataclass(frozen=True, eq=False)
class Student:
    """What is trained. With a `span`, V is a user's: it need not be positive, and c2 - V(centre) starts at that."""

    value: Network
    controller: Network | None
    span: float | None = None
    guides: Guides = field(default_factory=Guides)


class Learner:
    def __init__(self, task: Task, student: Student, seed: int) -> None:
        self.task, self._student, self._random = task, student, np.random.default_rng(seed)
        # After the networks come the logarithm of the span and the height of c1.
        given = isinstance(task.options.c2, float)
        span = Layer(np.log([[1.0 if given else student.span or 1.0]]), pace=float(bool(student.span) and not given))
        levels = span, Layer(np.array([[-4.0]]), pace=3.0)
        self._layers = [*student.value.layers, *(student.controller.layers if student.controller else ()), *levels]
        self._ends = np.cumsum([layer.start.size for layer in self._layers])
        self.weights = np.concatenate([layer.start.ravel() for layer in self._layers])
        self._span, self._inner = len(self.weights) - 2, len(self.weights) - 1
        self._sampler, self._size = Sampler(task, task.close(self.models), self._random), len(task.ranges.low)
        self._dials = Dials(1.0, 1.0, 0.0, 0.0, 1e-4, 0.0, 0.0)
        self._memory, self._lowest = np.zeros((self._size, 0)), np.zeros((self._size, 1))
        self._climb = min(2 * task.breadth**2 + 4 * len(task.chart.fast), 60)  # steps of a search
        self.delegate: Callable[[Learner, Schedule, Budget], bool] | None = None  # trains elsewhere, if it can
        self._names: list[str] = []
        self._typical = 0.0  # length of the gradient. One that is much longer is cut back.
        self.steps, self.losses = 0, dict[str, float]()
        size = len(self.weights) + len(fields(Dials))
        self._loss, self._height = FloatTape(self._loss_graph, size, "weights"), FloatTape(self._height_graph, size)
        self._violation, self._slope = (
            FloatTape(self._violation_graph, size),
            FloatTape(self._violation_graph, size, "points"),
        )
        self._find_region()

    @property
    def state(self) -> tuple[Any, ...]:
        """All that training changes."""
        particles = self._sampler.region.points, self._sampler.starts.points
        return self.weights, self.steps, self.losses, self._dials, self._memory, particles

    @state.setter
    def state(self, state: tuple[Any, ...]) -> None:
        self.weights, self.steps, self.losses, self._dials, self._memory, particles = state
        self._sampler.region.points, self._sampler.starts.points = particles

    @property
    def models(self) -> Models:
        return self._models(self.weights)

    def finished_models(self) -> Models:
        """The models to prove and to save."""
        models, student = self.models, self._student
        controller = student.controller.finish(models.controller) if student.controller and models.controller else None
        return Models(student.value.finish(models.value), controller)

    def level(self, height: float) -> float:
        """The V that has this height, with few digits."""
        bottom, span, _ = self._levels(self.weights, self.models)
        low, high = evaluate(Graph(variable(1), concat([bottom, bottom + span * np.exp(height)])), [0.0])[0]
        return round(float(high), 4 - int(np.log10(high - low))) if 0 < high - low < np.inf else 1.0

    def remember(self, states: Array) -> None:
        """Adds counterexamples that were found elsewhere."""
        self._remember(self._sampler.complete(np.repeat(self._sampler.position(states), 4, axis=1)))

    def train(self, schedule: Schedule, budget: Budget) -> None:
        if budget.spent or (self.delegate is not None and self.delegate(self, schedule, budget)):
            return
        began, first, optimiser = time.monotonic(), self.steps, Soap([layer.start.shape for layer in self._layers])
        pace = np.concatenate([np.broadcast_to(layer.pace, layer.start.shape).ravel() for layer in self._layers])
        decay = np.concatenate([np.full(layer.start.size, schedule.decay * layer.decays) for layer in self._layers])
        while not budget.spent:
            done = max((self.steps - first) / schedule.steps, (time.monotonic() - began) / schedule.seconds)
            if done >= 1:
                break
            weight, sharpness = (a * (b / a) ** done for a, b in (schedule.weight, schedule.sharpness))
            softness = 0.1 * np.exp(self.weights[self._inner])
            fixed = (schedule.margin, schedule.gap, softness, schedule.imitation, schedule.fitting)
            self._dials = Dials(weight, sharpness, *fixed)
            batches, numbers = self._batches(schedule), self._numbers()
            weights = numbers[: len(pace)]
            rate = schedule.rate * (1 - done) * min(1.0, (self.steps - first + _BURST) / 200)
            paced, kept = rate * pace, 1 - rate * decay
            for batch in batches:
                losses, gradient = self._loss.gradient(numbers, batch)
                gradient = gradient[: len(pace)]
                if np.isfinite(length := float(np.sqrt(gradient @ gradient))):
                    self._typical = 0.98 * (self._typical or length) + 0.02 * length
                    weights *= kept
                    weights -= paced * optimiser.direction(gradient * min(1.0, 3 * self._typical / (length + 1e-300)))
            weights[self._inner] = max(weights[self._inner], _LOWEST)
            self.weights, self.steps = weights, self.steps + _BURST
            self.losses = dict(zip(self._names, losses[1:].sum(axis=1).tolist(), strict=True))
        if self.task.settles_exactly or schedule.fitting:
            self._place_inner_level()

    def counterexamples(self) -> dict[str, Array]:
        """By condition: distinct states at which it seems to fail in the region, worst first."""
        points, values = self._search_exactly(0.0)
        found = {}
        for name, row in zip(CONDITIONS, values[1:], strict=False):
            worst = points[:, np.argsort(-row)[: (row > 0).sum()]]
            first = np.unique(worst[: len(self.task.scale)].round(3), axis=1, return_index=True)[1]
            found[name] = self._sampler.states(worst[:, np.sort(first)[:96]])
        return found

    def lower_level(self, budget: Budget) -> None:
        """Moves c2 down to about where the conditions hold, with V as it is."""
        for _ in range(6):
            if budget.spent or (height := self.safe_height(budget)) > -0.2:
                break
            self.weights[self._span] += max(height, -3.0)
            self._find_region()

    def safe_height(self, budget: Budget, margin: float = 0.0) -> float:
        """The greatest height below which the search finds every condition to hold with this margin."""
        height, clean = 0.1, 0
        for _ in range(16):
            _, values = self._search_exactly(height, margin)
            broken = (
                np.delete(values[1:-1], CONDITIONS.index("inner"), axis=0).max(axis=0) > 0
            )  # c2 cannot mend `inner`
            clean = 0 if broken.any() else clean + 1
            if clean > len(self.task.scale) // 2 or budget.spent:
                return height
            height = min(height, float(values[-1, broken].min(initial=np.inf)) - 5e-4)
        return height - 0.05

    def _search_exactly(self, height: float, margin: float = 0.0) -> tuple[Array, Array]:
        self._dials = replace(self._dials, margin=margin, gap=0.0)
        numbers = self._numbers()
        numbers[self._span] += height
        numbers[self._inner] -= height
        self._sampler.move(self._heights_at)
        fresh = self._sampler.complete(np.hstack([self._sampler.even(8192), self._sampler.awkward(8192)]))
        points, values = self._search(numbers, fresh, 4 * _CLIMBERS, 2 * self._climb + 16)
        values[-1] += height
        return points, values

    def _search(self, numbers: Array, fresh: Array, climbers: int, steps: int) -> tuple[Array, Array]:
        """Climbs from the worst of the fresh points and of the remembered ones, and remembers what is broken."""
        starts = []
        for points, groups in ((fresh, climbers * 3 // 8), (self._memory, climbers // 8)):
            # The worst of each small group, for two kinds of condition, since the worst of all lie close together.
            length = points.shape[1] // groups
            _, decrease, *others, _ = self._violation(numbers, points[:, : groups * length])
            for row in (decrease, np.max(others, axis=0)) if length else ():
                starts.append(points[:, row.reshape(length, groups).argmax(axis=0) * groups + np.arange(groups)])
        points, values = self._sampler.climb(lambda at: self._slope(numbers, at), np.hstack(starts), steps)
        self._remember(points[:, values[0] > 0])
        return points, values

    def _remember(self, points: Array) -> None:
        self._memory = np.hstack([points, self._memory])[:, :_MEMORY]

    def _batches(self, schedule: Schedule) -> Array:
        """[step, row, point]. The rows of its `PointWeights` follow each point."""
        sampler, task = self._sampler, self.task
        sampler.move(self._heights_at)
        starts, awkward = (
            sampler.complete(sampler.even_starts(_BURST * _EVEN)),
            sampler.complete(sampler.awkward(_BURST * _AWKWARD)),
        )
        even = starts if sampler.starts is sampler.region else sampler.complete(sampler.even(_BURST * _FURTHER))
        share = 1 / (_EVEN + _AWKWARD + _FURTHER * (even is not starts))
        fresh = {"conditions": share, "guides": share / 2}
        groups = [_group(starts, volume=schedule.growth / _EVEN, **fresh), _group(awkward, **fresh)]
        groups += [] if even is starts else [_group(even, **fresh)]
        if schedule.counterexamples:
            seen = 1024 * min(len(task.scale), 4)
            self._search(self._numbers(), np.hstack([even[:, :seen], awkward[:, :seen]]), _CLIMBERS, self._climb)
        if schedule.counterexamples and self._memory.size:
            chosen = self._random.integers(self._memory.shape[1], size=_BURST * _REMEMBERED)
            groups.append(_group(self._memory[:, chosen], conditions=schedule.counterexamples / _REMEMBERED))
        if Penalties.reaches(task):
            faces = np.hstack([self._lowest, awkward])
            faces = faces[:, np.abs(faces[task.system.faced or slice(None)]).max(axis=0) == 1]
            self._lowest = faces[:, [self._heights_at(faces[: len(task.scale)]).argmin()]]
            pull = 0.03 * self._dials.weight / _REQUIRED
            groups.append(_group(self._lowest.repeat(_BURST * _REQUIRED, axis=1), inclusion=pull))
        if Penalties.includes(task):
            required = sampler.required(4 * _BURST * _REQUIRED)
            highest = self._random.permutation(np.argsort(-self._heights_at(required)[0])[: _BURST * _REQUIRED])
            groups.append(_group(sampler.complete(required[:, highest]), inclusion=_INCLUSION / _REQUIRED))
        if (visited := self._student.guides.visited) is not None and schedule.imitation and len(visited):
            states = visited[self._random.integers(len(visited), size=_BURST * _GUIDED)]
            positions = ((states - task.domain.low) / task.scale - 1).T
            groups.append(_group(np.pad(positions, ((0, self._size - len(positions)), (0, 0))), guides=0.5 / _GUIDED))
        return np.concatenate(groups, axis=2).transpose(1, 0, 2)

    def _heights_at(self, positions: Array) -> Array:
        return self._height(self._numbers(), positions)

    def _find_region(self) -> None:
        for count in range(40):
            self._sampler.move(self._heights_at)
            if self._sampler.region.inside > 0.1 and count > 5:
                break
        self._place_inner_level()

    def _place_inner_level(self) -> None:
        """Well below the least height that samples find outside the ball."""
        positions = self._sampler.awkward(4096)
        heights = self._heights_at(positions)[0, np.linalg.norm(self._sampler.offsets(positions), axis=1) > 0.99]
        self.weights[self._inner] = np.clip(heights.min(initial=0.0) - 0.5, _LOWEST, -1.0)

    def _numbers(self) -> Array:
        return np.concatenate([self.weights, astuple(self._dials)])

    def _models(self, numbers: Array) -> Models:
        parts = np.split(numbers, self._ends)
        matrices = [part.reshape(layer.start.shape) for layer, part in zip(self._layers, parts, strict=False)]
        value, controller, count = self._student.value, self._student.controller, len(self._student.value.layers)
        return Models(
            value.build(matrices[:count]),
            controller.build(matrices[count:][: len(controller.layers)]) if controller else None,
        )

    def _levels(self, numbers: Array, models: Models) -> tuple[Node, Node, Node]:
        """V at the centre, c2 less that, and the height of c1."""
        options, log_span, inner = self.task.options, numbers[self._span], numbers[self._inner]
        own = self._student.span is None
        bottom = constant(0.0) if own else models.value(constant(self.task.centre))
        span = apply("exp", constant(log_span))
        if isinstance(options.c2, float):
            span = (options.c2 - bottom) * span
        if options.c1 is not None:
            return bottom, span, apply("log", apply("abs", options.c1 - bottom) / span)
        return bottom, span, constant(inner)

    def _penalties(self, numbers: Array, point: Node) -> Penalties:
        models, dials = self._models(numbers), Dials(*map(constant, numbers[self._ends[-1] :]))
        return Penalties(self.task, models, *self._levels(numbers, models), dials, point)

    def _loss_graph(self, numbers: Array) -> Graph:
        column = variable(self._size + len(PointWeights._fields))
        weights = PointWeights(*(column[row] for row in range(self._size, column.size)))
        losses = self._penalties(numbers, column[: self._size]).losses(self._student.guides, weights)
        self._names, each = list(losses), concat(losses.values())
        return Graph(column, concat([total(each), each]))

    def _violation_graph(self, numbers: Array) -> Graph:
        point = variable(self._size)
        penalties = self._penalties(numbers, point)
        return Graph(point, concat([penalties.violations(), penalties.height]))

    def _height_graph(self, numbers: Array) -> Graph:
        position = variable(len(self.task.scale))
        point = concat([position, np.zeros(self._size - position.size)]) if self._size > position.size else position
        return Graph(position, self._penalties(numbers, point).height)


def _group(points: Array, **weights: float) -> Array:
    """[row, step, point] for one burst: these points, shared out among its steps, and below them their weights."""
    rows = np.array([weights.get(name, 0.0) for name in PointWeights._fields])[:, None].repeat(points.shape[1], axis=1)
    return np.vstack([points, rows]).reshape(len(points) + len(rows), _BURST, -1)
