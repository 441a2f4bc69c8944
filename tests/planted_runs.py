"""Planted faults for `certify reach`: random loops, each with a requirement that one known run breaks by very little.

The runs are simulated here from the same formulas in plain Python, so they owe nothing to the loop under test.
"""

import itertools
import math
from dataclasses import dataclass

import numpy as np
from scipy.integrate import solve_ivp

TIMINGS = ("continuous", "clock", "late", "stepped")
KINDS = ("during", "at", "by", "for good", "safe", "share")
_CLOCK, _HORIZON, _LOOKS = 0.25, 1.5, 8  # looks in each period
_NAMES = {"sin": math.sin, "tanh": math.tanh, "abs": abs, "max": max}


@dataclass
class PlantedRun:
    about: str
    faulty: dict  # a system of which the claim is false
    eased: dict  # and one that should verify
    share: str | None = None


def planted_run(seed, kind, timing):
    random = np.random.default_rng([seed, KINDS.index(kind)])
    a, b, c, d = random.uniform(0.7, 1.4, 4).round(3).tolist()
    bend = random.choice(["sin(x)", "tanh(x)", "max(x, 0.5*x)", "x + 0.3*x*abs(x)"])
    rate, law = f"u - {a}*m*({bend}) - {b}*v", f"-{c}*tanh(x) - {d / 2}*v" + " - 0.2*z" * (timing == "late")
    low = random.uniform([0.2, 0.4], [0.4, 0.6]).round(3)
    system = {
        "states": ["x", "v"],
        "inputs": ["u"],
        "parameters": {"m": 1},
        "constant": {"m": [0.95, 1.05]},
        "domain": {"x": [-2, 2], "v": [-2, 2]},
        "policy": {"law": [law]},
        "start": {"x": [low[0], low[0] + 0.05], "v": [low[1], low[1] + 0.05]},
    }
    if timing == "stepped":
        system["next"] = {"x": f"x + {_CLOCK}*v", "v": f"v + {_CLOCK}*({rate})"}
    else:
        system["dynamics"] = {"x": "v", "v": rate}
    if timing in ("clock", "late"):
        system["deploy"] = {"clock": _CLOCK, "delay_samples": int(timing == "late")}
    if timing == "late":
        system["memory"] = {"z": {"next": "0.5*z + x", "range": [-5, 5]}}
    corners = list(itertools.product(*system["start"].values(), (0.95, 1.05)))
    x, v = np.array([_simulated(rate, law, timing, *corner) for corner in corners]).transpose(2, 0, 1)
    end = _HORIZON / _CLOCK if timing == "stepped" else _HORIZON

    def asking(bound):
        always = {"holds": f"x <= {bound!r}", "during": [0, math.inf if kind == "for good" else end]}
        if kind == "safe":
            return system | {"safe": {"top": always["holds"]}, "require": {"any": {"holds": "x < 9", "at": end}}}
        at, by = {"holds": f"x <= {bound!r}", "at": end}, {"holds": f"v <= {bound!r}", "by": end / 3}
        return system | {"require": {"goal": at if kind in ("at", "share") else by if kind == "by" else always}}

    # The speed only falls at first, so it is least at the end of the window of `by`.
    values = x[:, -1] if kind in ("at", "share") else v[:, (v.shape[1] - 1) // 3] if kind == "by" else x.max(axis=1)
    fault, room = 10 ** random.uniform(-8, -4), 0.2 * np.ptp(values) + 0.01
    about = f"{kind} on a {timing} loop, seed {seed}"
    if kind == "share":  # x rises with each start, so about half of them end above the middle
        middle = float(values.reshape(4, 2).max(axis=1).mean())
        return PlantedRun(about, asking(middle), asking(float(values.max())), "60%")
    return PlantedRun(about, asking(float(values.max() - fault)), asking(float(values.max() + room)))


def _simulated(rate, law, timing, x, v, m):
    """The states at equal times from the start to the horizon."""
    rate, law = (compile(text, "formula", "eval") for text in (rate, law))
    states, z, waiting = [(x, v)], 0.0, 0.0
    for _ in range(round(_HORIZON / _CLOCK)):
        x, v = states[-1]
        u = eval(law, _NAMES, {"x": x, "v": v, "z": z})
        if timing == "late":
            u, waiting, z = waiting, u, 0.5 * z + x

        def slope(_, state, held=u):
            now = {"x": state[0], "v": state[1], "m": m}
            return [
                state[1],
                eval(rate, _NAMES, now | {"u": eval(law, _NAMES, now) if timing == "continuous" else held}),
            ]

        if timing == "stepped":
            states.append(tuple(np.array([x, v]) + _CLOCK * np.array(slope(0, (x, v)))))
        else:
            times = np.linspace(0, _CLOCK, _LOOKS + 1)[1:]
            states += solve_ivp(slope, (0, _CLOCK), (x, v), "DOP853", times, rtol=1e-12, atol=1e-13).y.T.tolist()
    return states
