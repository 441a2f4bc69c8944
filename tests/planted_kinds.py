"""The kinds of planted fault. A new kind of claim gets one more function in `KINDS`.

Each takes a random generator and a function that draws a loop, and returns a `Quantity`.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from planted_loops import CONTINUOUS, GIVEN, SMOOTH, Floats, Loop, network, policy

from solvers.graph import Graph, affine, apply, variable

EPS = 0.55


@dataclass
class Quantity:
    """`condition` says that `measure` is below a bound, at each point of a box where no constraint is positive."""

    condition: str
    loop: Loop
    low: np.ndarray  # the states come first
    high: np.ndarray
    measure: Callable  # (numbers, point) -> the quantity, then the constraints
    ask: Callable  # bound -> the system file and the options of the check
    eased: float | None = None  # by default the quantity must be negative, and the twin asks for 90% of it


def levels(loop):
    """Levels that leave room for every condition, from V on a ring and on the boundary."""
    directions = np.random.default_rng(0).normal(size=(len(loop.states), 200))
    rest, ring, edge = (
        float(loop.level(Floats, list(points)).min())
        for points in (
            0 * directions,
            EPS * directions / np.linalg.norm(directions, axis=0),
            directions / np.abs(directions).max(axis=0),
        )
    )
    return {"c1": rest + 0.7 * (ring - rest), "c2": rest + 0.8 * (edge - rest), "eps": EPS}


def cube(loop, *more):
    """The domain's corners, followed by further (low, high) pairs."""
    return np.array([*[(-1.0, 1.0)] * len(loop.states), *more]).T


def face(loop, random):
    (low, high), axis, side = cube(loop), random.integers(len(loop.states)), random.choice([-1.0, 1.0])
    low[axis] = high[axis] = side
    return low, high, axis, side


def in_band(loop, numbers, x, at):
    level = loop.level(numbers, x)
    return (at["c1"] - level) / loop.scale, (level - at["c2"]) / loop.scale


def margin(loop, at, measure, *ranges, **text):
    """The quantity is a rate, and its bound is -μ."""
    return Quantity(
        "decrease", loop, *cube(loop, *ranges), measure, lambda bound: (loop.text(**text), at | {"mu": -bound})
    )


def tent(loop, random, peak):
    """A formula that is 1 at the peak, and 0 a little way from it."""
    distance = " + ".join(f"abs({x} - ({p!r}))" for x, p in zip(loop.states, peak.tolist(), strict=True))
    return f"max(0, 1 - {10 ** random.integers(2, 6)}*({distance}))"


def decrease(random, draw):
    """The margin μ is a little more than the loop has."""
    at = levels(loop := draw())

    def measure(numbers, x):
        return loop.along(numbers, x, loop.flow(numbers, x)), *in_band(loop, numbers, x, at)

    return margin(loop, at, measure)


def needle(random, draw):
    """A narrow tent in the dynamics pushes outward, just hard enough at its peak to make V rise."""
    at = levels(loop := draw())
    peak = random.normal(size=len(loop.states))
    peak *= 0.65 / np.linalg.norm(peak)
    push = tent(loop, random, peak)

    def measure(numbers, x):
        rate = loop.along(numbers, x, loop.flow(numbers, x))
        return rate / loop.along(numbers, x, x), *in_band(loop, numbers, x, at)

    def ask(bound):
        return loop.text([f"{row} + {-bound!r}*{push}*x{i}" for i, row in enumerate(loop.dynamics)]), at

    return Quantity("decrease", loop, peak, peak, measure, ask)


def boundary(random, draw):
    """c2 is a little above the least V on one face."""
    at = levels(loop := draw())

    def measure(numbers, x):
        return (-loop.level(numbers, x),)

    low, high, _, _ = face(loop, random)
    return Quantity("boundary", loop, low, high, measure, lambda bound: (loop.text(), at | {"c2": -bound}), -at["c2"])


def inner(random, draw):
    """c1 is a little above the least V outside the ball."""
    at = levels(loop := draw())

    def measure(numbers, x):
        return -loop.level(numbers, x), -(sum(one * one for one in x) / EPS - EPS)

    return Quantity("inner", loop, *cube(loop), measure, lambda bound: (loop.text(), at | {"c1": -bound}), -at["c1"])


def leaving(loop, random, rows, table, edge, options):
    """A tent on a face that the region touches pushes one row just beyond `edge`."""
    low, high, axis, side = face(loop, random)
    peak = np.clip(random.uniform(-0.3, 0.3, len(low)), low, high)
    at, push = levels(loop) | options, tent(loop, random, peak)
    at["c2"] = float(loop.level(Floats, list(peak[:, None]))[0]) + 0.05 * loop.scale

    def measure(numbers, x):
        row = loop.formulas(numbers, rows, x, loop.control(numbers, x))[axis]
        return row * side - edge, loop.level(numbers, x) - at["c2"]

    def ask(bound):
        pushed = [row + f" + {-bound!r}*{push}*x{i}" * int(i == axis) for i, row in enumerate(rows)]
        return loop.text(pushed, table), at

    return Quantity("boundary", loop, peak, peak, measure, ask, -0.01)


def inward(random, draw):
    """The flow points outward at one point of a face."""
    loop = draw()
    return leaving(loop, random, loop.dynamics, "dynamics", 0.0, {"boundary": "inward"})


def landing(random, draw):
    """One step ends just outside the domain."""
    loop = draw(controllers=GIVEN)
    return leaving(loop, random, loop.steps, "next", 1.0, {})


def safe(random, draw):
    """A limit on a state, or on a state and an input, is a little too tight."""
    at, formula = levels(loop := draw()), random.choice(["sin(x0)", "x0 - 0.3*u0"])

    def measure(numbers, x):
        return *loop.formulas(numbers, [formula], x, loop.control(numbers, x)), in_band(loop, numbers, x, at)[1]

    def ask(bound):
        return loop.text(more=f'[safe]\nlimit = "{formula} <= {bound!r}"'), at

    return Quantity("safe", loop, *cube(loop), measure, ask, 1.2)


def stepped(random, draw):
    """A [next] plant."""
    at = levels(loop := draw(controllers=GIVEN))

    def step(numbers, x):
        return loop.formulas(numbers, loop.steps, x, loop.control(numbers, x))

    return falling(loop, at, step, rows=loop.steps, table="next")


def learned(random, draw):
    """The dynamics hold a network."""
    loop = draw()
    x = variable(len(loop.states))
    loop.models["drag"] = Graph(x, network(random, x, random.choice(["tanh", "relu"]), [8], x.size) * 0.2)
    at_rest = Floats.call(loop.models["drag"], np.zeros((x.size, 1)))
    for i, rest in enumerate(at_rest):
        loop.drift[i] += f" + drag({', '.join(loop.states)})[{i}] - ({rest.item()!r})"
    return decrease(random, lambda: loop)


def uncertain(random, draw):
    """Two parameters range, and the controller knows only their nominal values."""
    at = levels(loop := draw())

    def measure(numbers, point):
        *x, damping, gain = point
        flow = loop.flow(numbers, x, damping=damping, gain=gain)
        return loop.along(numbers, x, flow), *in_band(loop, numbers, x, at)

    more = "[uncertain]\ndamping = [0.9, 1.2]\ngain = [0.4, 0.6]"
    return margin(loop, at, measure, (0.9, 1.2), (0.4, 0.6), more=more)


def noise(random, draw):
    """The controller sees the first state with an error."""
    at = levels(loop := draw())

    def measure(numbers, point):
        *x, error = point
        return loop.along(numbers, x, loop.flow(numbers, x, [x[0] + error, *x[1:]])), *in_band(loop, numbers, x, at)

    return margin(loop, at, measure, (-0.03, 0.03), more="[deploy]\nnoise = { x0 = 0.03 }")


def held(loop, period, delay):
    """The first command is held as long as it may be. The plant is linear, so that its flow is known exactly."""
    loop.drift = [f"-damping*{x}" for x in loop.states]
    at = levels(loop) | {"period": period} | ({"delay": delay} if delay else {})

    def measure(numbers, point):
        *sample, age = point
        u, decay, relu = loop.control(numbers, sample), numbers.function("exp")(-age), numbers.function("relu")
        x = [start * decay + (1 - decay) * one * loop.parameters["gain"] for start, one in zip(sample, u, strict=True)]
        rate = loop.along(numbers, x, loop.formulas(numbers, loop.dynamics, x, u))
        mean = (loop.level(numbers, x) - loop.level(numbers, sample)) / age
        return rate - relu(rate - mean), in_band(loop, numbers, x, at)[0], in_band(loop, numbers, sample, at)[1]

    return margin(loop, at, measure, (2.0**-10, period + delay))


def period(random, draw):
    """Neither the rate of V, nor its mean rate since the sample, is quite as low as -μ."""
    return held(draw(most_states=1, controllers=CONTINUOUS, values=SMOOTH), 0.125, 0.0)


def delay(random, draw):
    return held(draw(most_states=1, controllers=CONTINUOUS, values=SMOOTH), 0.0625, 0.03125)


def on_clock(draw):
    """A linear plant, so that its flow over a hold is known exactly. Returns the loop, its levels and that flow."""
    loop = draw(most_states=1, controllers=CONTINUOUS[1:], values=SMOOTH)
    loop.drift = [f"-damping*{x}" for x in loop.states]

    def flow(numbers, x, u, share=1.0):
        decay = numbers.function("exp")(numbers.exactly(-0.125) * share)
        return [start * decay + (1 - decay) * one * loop.parameters["gain"] for start, one in zip(x, u, strict=True)]

    return loop, levels(loop) | {"clock": 0.125}, flow


def widened(loop, weight):
    """V takes one more variable, and gains its square with this weight."""
    whole = variable(len(loop.states) + 1)
    loop.value = Graph(whole, loop.value(whole[:-1]) + apply("square", whole[-1]) * (weight * loop.scale))


def falling(loop, at, step, *ranges, **text):
    """V falls by a little less than μ on a step that does not arrive."""

    def measure(numbers, state):
        after = step(numbers, state)
        change = loop.level(numbers, after) - loop.level(numbers, state)
        return change, in_band(loop, numbers, after, at)[0], in_band(loop, numbers, state, at)[1]

    return margin(loop, at, measure, *ranges, **text)


def clock(random, draw):
    loop, at, flow = on_clock(draw)
    return falling(loop, at, lambda numbers, x: flow(numbers, x, loop.control(numbers, x)))


def late(random, draw):
    """The command waits for one sample, and is part of the state."""
    loop, at, flow = on_clock(draw)
    loop.limit = 0.5
    widened(loop, 0.06)

    def step(numbers, state):
        return [*flow(numbers, state[:-1], state[-1:]), *loop.control(numbers, state[:-1])]

    return falling(loop, at | {"delay_samples": 1, "eps": 0.7}, step, (-0.5, 0.5))


def between(random, draw):
    """A limit of [safe] is a little too tight at some time within a hold."""
    (loop, at, flow), formula = on_clock(draw), "sin(x0) + 2*u0"

    def measure(numbers, point):
        u = loop.control(numbers, point[:-1])
        (excess,) = loop.formulas(numbers, [formula], flow(numbers, point[:-1], u, point[-1]), u)
        return excess, in_band(loop, numbers, point[:-1], at)[1]

    def ask(bound):
        return loop.text(more=f'[safe]\nlimit = "{formula} <= {bound!r}"'), at

    return Quantity("safe", loop, *cube(loop, (0.0, 1.0)), measure, ask, 9.0)


def remembered(random, draw):
    """The range of a memory ends just below a value that it takes."""
    (loop, at, _), formula = on_clock(draw), "0.5*z + 0.2*abs(x0) + 0.05*u0"
    widened(loop, 0.05)

    def measure(numbers, state):
        x, u = state[:-1], loop.control(numbers, state[:-1])
        return *loop.formulas(numbers, [formula], x, u, z=state[-1]), in_band(loop, numbers, state, at)[1]

    def ask(bound):
        memory = f'[memory]\nz = {{ next = "{formula}", range = [-1, {bound!r}] }}'
        return loop.text(more=f'[policy]\nobserve = ["x0"]\n{memory}'), at

    return Quantity("memory", loop, *cube(loop, (-0.01, 0.0)), measure, ask, 1.0)


def steady(random, draw):
    """The damping is a constant, and V depends on it."""
    at = levels(loop := draw(controllers=CONTINUOUS[1:]))
    widened(loop, 0.01)

    def measure(numbers, state):
        flow = loop.flow(numbers, state[:-1], damping=state[-1])
        return loop.along(numbers, state, [*flow, 0]), *in_band(loop, numbers, state, at)

    return margin(loop, at, measure, (0.9, 1.2), more="[constant]\ndamping = [0.9, 1.2]")


def moved(random, draw):
    """The ball moves with a constant, and c1 is a little above the least V outside it."""
    at = levels(loop := draw(controllers=CONTINUOUS[1:]))
    loop.parameters["shift"], more = 0.0, '[constant]\nshift = [-0.03, 0.03]\n[equilibrium]\nx0 = "shift"'
    widened(loop, 0.01)

    def measure(numbers, state):
        offsets = [state[0] - state[-1], *state[1:-1]]
        return -loop.level(numbers, state), -(sum(one * one for one in offsets) / EPS - EPS)

    def ask(bound):
        return loop.text(more=more), at | {"c1": -bound}

    return Quantity("inner", loop, *cube(loop, (-0.03, 0.03)), measure, ask, -at["c1"])


def float32(random, draw):
    """A policy whose large weights cancel is really run in float32. Its rounding is what breaks the margin."""
    at = levels(loop := draw(controllers=[policy]))
    n = len(loop.states)
    first, bias = np.vstack([np.eye(n), -np.eye(n)]) * random.uniform(0.9, 1.1, (2 * n, n)), np.full(2 * n, 300.0)
    last, x = np.hstack([-np.eye(n), np.eye(n)]) * 0.3, variable(n)
    loop.controller, loop.limit = Graph(x, affine(last, apply("relu", affine(first, x, bias)))), None

    def measure(numbers, x):
        seen = np.array(x, dtype=np.float64).astype(np.float32).T
        u = np.maximum(seen @ np.float32(first.T) + np.float32(bias), 0) @ np.float32(last.T)
        flow = loop.formulas(numbers, loop.dynamics, x, [numbers.exactly(one) for one in u.T])
        return loop.along(numbers, x, flow), *in_band(loop, numbers, x, at)

    return margin(loop, at | {"precision": "float32"}, measure)


def priced(loop, measure, index, *ranges):
    """The quantity is one factor of `gap`, and the other has plenty of room."""
    at, ample = levels(loop), 30 * (loop.scale + 1 / loop.scale)
    q, r = " + ".join(f"{x}^2" for x in loop.states), [loop.scale] * len(loop.states)
    text = loop.text(more="" if loop.controller is None else f'[cost]\nq = "{q}"\nr = {r}')

    def ratios(numbers, point):
        x, u = point[: len(loop.states)], point[len(loop.states) :] or loop.control(numbers, point)
        rate = loop.along(numbers, x, loop.formulas(numbers, loop.dynamics, x, u))
        cost = sum(one * one for one in x) + sum(one * one for one in u) * loop.scale
        return measure(rate, cost), *in_band(loop, numbers, x, at)

    def ask(bound):
        return text, at | {"gap": "min", "factors": (ample, bound) if index else (bound, ample)}

    return Quantity("gap", loop, *cube(loop, *ranges), ratios, ask, ample)


def overspending(random, draw):
    """The controller pays a little more than γ times the fall of V."""
    return priced(draw(controllers=CONTINUOUS), lambda rate, cost: cost / -rate, 0)


def bargain(random, draw):
    """Some input within the limits lowers V by a little more than β times what it costs."""
    loop = draw(controllers=CONTINUOUS)
    loop.limit = loop.limit or 0.5
    return priced(loop, lambda rate, cost: -rate / cost, 1, *[(-loop.limit, loop.limit)] * len(loop.states))


KINDS = [
    decrease,
    needle,
    boundary,
    inner,
    inward,
    landing,
    safe,
    stepped,
    learned,
    uncertain,
    noise,
    period,
    delay,
    float32,
    overspending,
    bargain,
    clock,
    late,
    between,
    remembered,
    steady,
    moved,
]
