"""Points on both sides of a model's comparisons, since random points miss a thin branch.

This is a search, and proves nothing. It only adds to the points at which a reading is compared with the runtime.
"""

from collections.abc import Sequence

import numpy as np

from adapters.comparison import FloatType, rounding_noise
from adapters.request import ReadRequest
from solvers.differentiate import dependants, pullback
from solvers.evaluate import Evaluator, evaluate
from solvers.graph import Affine, Apply, Array, Graph, Node, concat, is_step, substitute, variable, walk

_ROUNDS, _NEWTON_STEPS = 4, 24
_OVERSHOOT = 1.1  # each crossing lands ten times nearer to the edge than it started
_MOST_TARGETS, _MOST_KINKS, _MOST_POINTS = 128, 64, 256
_PRODUCTS = 1 << 24  # in one evaluation of all the searches of a round
_CLEARANCE = 8  # times the simulated rounding error; nearer to a tie, a runtime may take either side


def branch_points(graph: Graph, steps: Sequence[Node], kind: FloatType, request: ReadRequest) -> Array:
    """Points at which the steps fall in ways that the request's samples do not show, and the graph is defined."""
    x, samples = graph.input, request.samples(graph.input.size)
    order = walk(steps)
    varying = dependants(order, x)
    jumps = [node.args[0] for node in order if node in varying and is_step(node)]
    if not jumps:
        return samples[:0]
    kinks = [node.args[0] for node in order if node in varying and _is_kink(node)]  # a comparison may be flat past one
    margins = Graph(x, concat(jumps + (kinks if sum(node.size for node in kinks) <= _MOST_KINKS else [])))
    found = _BranchSearch(margins, request).around(samples)
    if len(found):
        ties = Graph(x, concat(jumps))
        noise = rounding_noise(ties, found, kind, 4, request.check_time)
        clear = np.abs(evaluate(ties, found)) > _CLEARANCE * noise
        matter = (np.abs(evaluate(ties, samples)) > 0).any(axis=0)  # one that is always at its tie spoils no point
        found = found[clear[:, matter].all(axis=1) & np.isfinite(evaluate(graph, found)).all(axis=1)]
    points = np.concatenate([samples, found])
    firsts = np.sort(np.unique(evaluate(margins, points) > 0, axis=0, return_index=True)[1])
    return points[firsts[firsts >= len(samples)][:_MOST_POINTS]]


def _is_kink(node: Node) -> bool:
    return isinstance(node, Apply) and node.function.name in ("relu", "abs")


class _BranchSearch:
    """Newton's method on one margin for each point, towards just past that margin's zero."""

    def __init__(self, margins: Graph, request: ReadRequest) -> None:
        self._margins, self._request = margins, request
        self._size, self._count = margins.input.size, margins.output.size
        self._low, self._high = request.bounds(self._size)
        both = variable(self._size + self._count)  # the point, and a one at the margin that is followed
        point = both[: self._size]
        (values,) = substitute([margins.output], {margins.input: point})
        self._evaluate = Evaluator([values, pullback(values, point, both[self._size :])])
        products = sum(node.weight.size if isinstance(node, Affine) else 16 * node.size for node in walk([values]))
        self._targets = min(max(_PRODUCTS // products, 4), _MOST_TARGETS)

    def around(self, samples: Array) -> Array:
        points = samples
        for _ in range(_ROUNDS):
            starts, targets = self._starts(evaluate(self._margins, points))
            if not len(crossed := self._crossed(points[starts], targets)):
                break
            points = np.concatenate([points, np.unique(crossed, axis=0)])
        return points[len(samples) :]

    def _starts(self, values: Array) -> tuple[np.ndarray, np.ndarray]:
        """Two for each margin: the nearest point, and one in other thin branches, since a branch may need several."""
        above, distance = values > 0, np.where(np.isfinite(values) & (values != 0), np.abs(values), np.inf)
        company = np.where(above, above.sum(axis=0), (~above).sum(axis=0))  # how many points are on the same side
        with np.errstate(all="ignore"):
            remoteness = distance.min(axis=0) / np.ptp(np.nan_to_num(values), axis=0)
        targets = np.argsort(np.where(company[0] == len(values), remoteness, 1.0), kind="stable")[: self._targets]
        rarity = (1 / company).sum(axis=1, keepdims=True) * (2 * company[:, targets] >= len(values))
        return np.concatenate([distance[:, targets].argmin(axis=0), rarity.argmax(axis=0)]), np.tile(targets, 2)

    def _crossed(self, points: Array, targets: np.ndarray) -> Array:
        crossed, sides, width = [points[:0]], None, self._high - self._low
        for _ in range(_NEWTON_STEPS):
            self._request.check_time()
            values, slopes = self._evaluate(np.hstack([points, targets[:, None] == np.arange(self._count)]))
            margin = values[np.arange(len(points)), targets]
            sides = np.sign(margin) if sides is None else sides
            with np.errstate(all="ignore"):
                crossed.append(points[done := margin * sides < 0])
                direction = -sides[:, None] * slopes * width**2
                direction *= np.where(direction > 0, points < self._high, points > self._low)  # along a face
                length = -_OVERSHOOT * margin / (slopes * direction).sum(axis=1)
                moved = np.clip(points + length[:, None] * direction, self._low, self._high)
            going = ~done & np.isfinite(moved).all(axis=1) & (moved != points).any(axis=1)
            if not going.any():
                break
            points, targets, sides = moved[going], targets[going], sides[going]
        return np.concatenate(crossed)
