"""The functions that an expression may call, and their other spellings."""

from collections.abc import Callable
from functools import partial, reduce

import numpy as np

from adapters import formulas
from solvers.graph import Array, Node, apply, constant, maximum, minimum

_STAIRS = 64  # a rounding is defined for arguments of less than this size
_OWN = ("sin", "cos", "tanh", "atan", "exp", "log", "sqrt", "abs", "erf", "relu", "sigmoid", "softplus", "square")


def _rounded(rounding: Callable[[Array], Array], z: Node) -> Node:
    value, guard = formulas.staircase(z, rounding, -_STAIRS, _STAIRS)
    return value + guard * 0.0


def _clip(z: Node, low: Node, high: Node) -> Node:
    return minimum(maximum(z, low), high)


def _saturate(z: Node, *limits: Node) -> Node:
    high = limits[-1] if limits else constant(1.0)
    return _clip(z, limits[0] if len(limits) == 2 else -high, high)


def _radians(degrees: Node) -> Node:
    return degrees * (formulas.half_pi() / 90.0)


def _cube_root(z: Node) -> Node:
    return apply("power 1/3", z) - apply("power 1/3", -z)


UNARY: dict[str, Callable[[Node], Node]] = {
    **{name: partial(apply, name) for name in _OWN},
    **formulas.COMPOSED,
    "sec": lambda z: apply("reciprocal", apply("cos", z)),
    "csc": lambda z: apply("reciprocal", apply("sin", z)),
    "cot": lambda z: apply("cos", z) / apply("sin", z),
    "sech": lambda z: apply("reciprocal", formulas.COMPOSED["cosh"](z)),
    "csch": lambda z: apply("reciprocal", formulas.COMPOSED["sinh"](z)),
    "coth": lambda z: apply("reciprocal", apply("tanh", z)),
    "sinc": formulas.sinc,
    "normalised_sinc": lambda z: formulas.sinc(z * (formulas.half_pi() * 2.0)),
    "deg2rad": _radians,
    "rad2deg": lambda z: z * (90.0 / formulas.half_pi()),
    "log2": lambda z: apply("log", z) / apply("log", constant(2.0)),
    "log10": lambda z: apply("log", z) / apply("log", constant(10.0)),
    "log1p": lambda z: apply("log", z + 1.0),
    "exp2": lambda z: apply("exp", z * apply("log", constant(2.0))),
    "expm1": lambda z: apply("exp", z) - 1.0,
    "erfc": lambda z: 1.0 - apply("erf", z),
    "cbrt": _cube_root,
    "sign": formulas.sign,
    "heaviside": partial(apply, "step"),
    "floor": partial(_rounded, np.floor),
    "ceil": partial(_rounded, np.ceil),
    "round": partial(_rounded, np.rint),
    "trunc": partial(_rounded, np.trunc),
}
SEVERAL: dict[str, Callable[..., Node]] = {
    "min": minimum,
    "max": maximum,
    "hypot": lambda *sides: apply("sqrt", reduce(Node.__add__, (side * side for side in sides))),
    "atan2": formulas.atan2,
    "clip": _clip,
    "sat": _saturate,
}
# The fewest and the most arguments. `Terms` builds tan, pow, mod and fmod, so that their parts are shared.
ARGUMENTS: dict[str, tuple[int, int | None]] = {
    **dict.fromkeys((*UNARY, "tan"), (1, 1)),
    **dict.fromkeys(("min", "max", "hypot"), (2, None)),
    **dict.fromkeys(("atan2", "pow", "mod", "fmod"), (2, 2)),
    "clip": (3, 3),
    "sat": (1, 3),
}
SPELLINGS = {
    **{f"arc{name}": f"a{name}" for name in ("sin", "cos", "tan", "tan2", "sinh", "cosh", "tanh")},
    **{name.capitalize(): name for name in ("abs", "min", "max", "mod", "heaviside")},  # as SymPy prints them
    **{"ln": "log", "sgn": "sign", "fabs": "abs", "absolute": "abs", "power": "pow", "clamp": "clip", "rem": "fmod"},
    **{"minimum": "min", "maximum": "max", "fmin": "min", "fmax": "max", "fix": "trunc", "ceiling": "ceil"},
    **{"radians": "deg2rad", "degrees": "rad2deg"},
}
# Real functions that are not offered. Suggesting a near spelling for one would change the plant.
ABSENT = {
    **{f"{name}d": f"Write {name}(deg2rad(x))." for name in ("sin", "cos", "tan", "sec", "csc", "cot")},
    **{f"a{name}d": f"Write rad2deg(a{name}(...))." for name in ("sin", "cos", "tan", "tan2")},
    **{f"{name}pi": f"Write {name}(pi*x)." for name in ("sin", "cos")},
    **{
        f"{start}{name}{end}": f"Write a{inverse}{end}(1/x)."
        for name, inverse in (("cot", "tan"), ("sec", "cos"), ("csc", "sin"))
        for start in ("a", "arc")
        for end in ("", "h")
    },
    "norm": "Write hypot(a, b, ...).",
    "step": "Write heaviside(x).",
    **dict.fromkeys(("piecewise", "if_else", "ifelse", "select"), "Write where(x > 0, a, b)."),
    "remainder": "Write mod or fmod; libraries differ on its sign.",
    **dict.fromkeys(
        (
            *("gamma", "lgamma", "beta", "erfi", "erfcx", "erfinv", "erfcinv", "expm", "logm", "sqrtm", "logb", "expi"),
            *("expit", "logit", "exp10", "si", "ci", "Si", "Ci", "sinhc", "signbit", "copysign", "softmax", "softsign"),
            *("elu", "selu", "gelu", "silu", "celu", "relu6", "besselj", "interp", "mean", "sum", "dot", "logaddexp"),
        ),
        "Write it with the functions that there are, or as a network under [models].",
    ),
}
