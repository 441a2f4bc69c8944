"""The ranges in which dReal has been tested. It is asked about a claim only if every term provably stays inside them.

Outside them it can lose solutions, and so give a false proof: dReal 3 finds no point at which `exp` is below the
smallest normal float, and none at which the argument of `log` is. The tests plant solutions throughout each range.
"""

from typing import TypeAlias

import numpy as np

from solvers.branch.boxes import Boxes
from solvers.claim import Budget, Claim
from solvers.functions.powers import Power
from solvers.graph import Affine, Apply, Node, walk
from solvers.outside import NoAnswerError
from solvers.outside.children import check_time
from solvers.taylor.enclosure import intervals

Range: TypeAlias = tuple[float, float]

LARGEST = 1e100  # of any number or term
_ANY, _EXPONENT, _MODERATE = (-LARGEST, LARGEST), (-200.0, 200.0), (-1e6, 1e6)
ARGUMENTS: dict[str, Range] = {
    **dict.fromkeys(("square", "reciprocal", "sqrt", "abs", "relu", "step", "atan"), _ANY),
    **dict.fromkeys(("sin", "cos", "tanh", "tanh_slope", "sigmoid", "sigmoid_slope"), _MODERATE),
    "exp": _EXPONENT,
    "softplus": _EXPONENT,
    "elu": (_EXPONENT[0], LARGEST),
    "log": (1 / LARGEST, LARGEST),
}
_MOST_BOXES = 512  # open at once
_MOST_HALVINGS = 40


def require_tested(claim: Claim, budget: Budget) -> None:
    """Raises `NoAnswerError` with the reason, unless intervals on a few boxes keep every term in its range."""
    limits = _limits(claim)
    enclosure = intervals([node for node, _, _ in limits], claim.input)
    boxes = Boxes.roots(claim, None)
    widths = boxes.extent
    for _ in range(_MOST_HALVINGS):
        check_time(budget)
        inside = np.array(
            [
                ((low >= least) & (high <= most)).all(axis=1)  # NaN, which marks a possible pole, fails this
                for (low, high), (_, (least, most), _) in zip(enclosure(boxes.low, boxes.high), limits, strict=True)
            ]
        )
        if inside.all():
            return
        boxes = boxes[~inside.all(axis=0)]
        axes = boxes.axes((boxes.high - boxes.low) / np.where(widths > 0, widths, 1.0), widths)
        if (axes < 0).any() or len(boxes) > _MOST_BOXES:
            break
        boxes = boxes.halved(axes)
    raise NoAnswerError(f"{limits[int(inside.all(axis=1).argmin())][2]}, where it has not been shown to be reliable")


def _limits(claim: Claim) -> list[tuple[Node, Range, str]]:
    """Each term with its range, and the words for leaving it. A term comes after those beneath it."""
    limits: list[tuple[Node, Range, str]] = []
    too_large = f"a term may be undefined or exceed {LARGEST:g}"
    for node in walk(claim.nodes()):
        if isinstance(node, Affine) and not np.abs(np.append(node.weight, node.bias)).max() <= LARGEST:
            raise NoAnswerError(f"a weight exceeds {LARGEST:g}, where it has not been shown to be reliable")
        if isinstance(node, Apply):
            name = node.function.name
            if isinstance(node.function, Power):  # a half is given as a product with a square root
                name = "sqrt" if node.function.exponent.denominator == 2 else "fractional powers"
            if name not in ARGUMENTS:
                raise NoAnswerError(f"it has not been tested on {name}, which this claim uses")
            if (allowed := ARGUMENTS[name]) != _ANY:
                leaves = f"the argument of {name} may leave [{allowed[0]:g}, {allowed[1]:g}]"
                limits.append((node.args[0], allowed, leaves))
        limits.append((node, _ANY, too_large))
    return limits
