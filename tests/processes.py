"""Small processes, and their trajectories to a precision far beyond that of any set."""

import numpy as np
from scipy.integrate import solve_ivp

from solvers.claim import Box
from solvers.evaluate import Evaluator
from solvers.graph import Graph, affine, apply, concat, maximum, minimum, variable
from solvers.reach.process import Goal, Predicate, Process


def below(node, bound, first, last, once=False):
    return Goal(Predicate(node - bound, (False,)), first, last, once)


def process(low, high, field=None, update=None, period=1.0, goals=None, horizon=1.0, **more):
    """`field`, `update` and `goals` are functions of the state."""
    state, start = variable(len(low)), variable(len(low))
    return Process(
        starts=Box(np.array(low, float), np.array(high, float)),
        measured=more.pop("measured", tuple(range(len(low)))),
        start=Graph(start, start),
        state=state,
        period=period,
        update=update and update(state),
        field=field and field(state),
        goals=tuple(goals(state)) if goals else (below(state[0], 1e9, 0.0, horizon),),
        **more,
    )


def network(x, name, seed, width=12):
    random = np.random.default_rng(seed)
    hidden = apply(name, affine(random.normal(size=(width, x.size)), x, random.normal(size=width) / 2))
    hidden = apply(name, affine(random.normal(size=(width, width)) / 3, hidden, random.normal(size=width) / 2))
    return affine(random.normal(size=(1, width)) / 2, hidden)


def pendulum(s, push):
    return concat([s[1], apply("sin", s[0]) * -2.0 - s[1] * 0.3 + push])


SAMPLES = {
    "van der Pol": lambda: process(
        [1, 0], [1.3, 0.2], lambda s: concat([s[1], (1.0 - s[0] * s[0]) * s[1] - s[0]]), horizon=3.0, period=3.0
    ),
    "quotients": lambda: process(
        [1, 2],
        [1.2, 2.1],
        lambda s: concat([apply("sqrt", s[1]) / s[0] - s[0], apply("log", s[0]) - apply("atan", s[1])]),
    ),
    "kinked": lambda: process([-0.2, 0.4], [0.1, 0.5], lambda s: pendulum(s, network(s, "relu", 1))),
    "saturated": lambda: process(
        [-0.1, 0.4],
        [-0.07, 0.43],
        lambda s: pendulum(s, minimum(maximum(s[0] * -4.0, -0.5), 0.5) - s[1] * apply("abs", s[1])),
        horizon=2.0,
    ),
    "stiff": lambda: process(
        [1, 0], [1.1, 0.1], lambda s: concat([s[1] - s[0] * s[0] * 0.1, (s[0] + s[1]) * -1500.0]), horizon=0.4
    ),
    "stiff and jumping": lambda: process(
        [1, 0], [1.1, 0.1], lambda s: concat([s[1] - apply("step", s[0]), (s[0] + s[1]) * -1e5]), horizon=0.01
    ),
    "jumping": lambda: process([0.2, -1], [0.25, -0.95], lambda s: pendulum(s, apply("step", s[0])), horizon=0.6),
    **{
        f"held {name}": lambda name=name: process(
            [0.5, -0.1, 0],
            [0.7, 0.1, 0],
            lambda s: pendulum(s, s[2]),
            lambda s: concat([s[:2], network(s[:2], name, 2)]),
            period=0.25,
            horizon=2.0,
        )
        for name in ("relu", "tanh", "elu")
    },
    "stepped": lambda: process(
        [0.5, -0.1], [0.7, 0.1], None, lambda s: s + pendulum(s, network(s, "sigmoid", 3)) * 0.1, horizon=40.0
    ),
}


def trajectory(subject, start):
    """The state as a function of time, until the horizon."""
    update, field = (node and Evaluator([node]) for node in (subject.update, subject.field))
    pieces, state = [], np.array(start, float)
    for _ in range(int(subject.horizon / subject.period) + 1):
        if field is None:
            pieces.append(lambda _, state=state: state)
        state = update(state)[0][0] if update else state
        if field is not None:
            held = np.zeros(len(state) - subject.field.size)
            run = solve_ivp(
                lambda _, y, held=held: np.append(field(y)[0][0], held),
                (0, min(subject.period, subject.horizon - len(pieces) * subject.period + 1e-9)),
                state,
                "DOP853",
                dense_output=True,
                rtol=1e-11,
                atol=1e-13,
            )
            pieces, state = [*pieces, run.sol], run.y[:, -1]
    return lambda time: pieces[int(time // subject.period)](time % subject.period)
