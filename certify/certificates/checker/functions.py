"""The elementwise functions, in Arb: for each, its range on an interval and a polynomial with an error bound."""

from collections.abc import Callable
from fractions import Fraction
from math import factorial
from typing import Any

from flint import arb, arb_series


class UndefinedError(Exception):
    """A function may be undefined somewhere on the box."""


def _tanh(z: Any) -> Any:
    return z.tanh() if isinstance(z, arb) else 1 - 2 / ((2 * z).exp() + 1)


def _bell(z: Any) -> Any:
    grown = z.exp()
    twice_cosh = grown + 1 / grown
    return 4 / (twice_cosh * twice_cosh)


# Each takes a ball or a power series.
_SMOOTH: dict[str, Callable[[Any], Any]] = {
    "tanh": _tanh,
    "tanh_slope": _bell,
    "sigmoid": lambda z: 1 / (1 + (-z).exp()),
    "sigmoid_slope": lambda z: _bell(z / 2) / 4,
    "softplus": lambda z: (1 + z.exp()).log(),
    "sin": lambda z: z.sin(),
    "cos": lambda z: z.cos(),
    "exp": lambda z: z.exp(),
    "log": lambda z: z.log(),
    "sqrt": lambda z: z.sqrt(),
    "reciprocal": lambda z: 1 / z,
    "square": lambda z: z * z,
    "atan": lambda z: z.atan(),
    "erf": lambda z: z.erf(),
    "erf_slope": lambda z: (-z * z).exp() * (2 / arb.pi().sqrt()),
}
# What each is below zero, and above.
_KINKED: dict[str, tuple[Callable[[Any], Any], Callable[[Any], Any]]] = {
    "relu": (lambda z: z * 0, lambda z: z),
    "abs": (lambda z: -z, lambda z: z),
    "elu": (lambda z: z.exp() - 1, lambda z: z),
    "step": (lambda z: z * 0, lambda z: z * 0 + 1),
}
# (a, s, m), for f(z) = a tanh⁽ᵐ⁾(s z) plus a line. m = -1 is the integral.
_LIKE_TANH = {
    "tanh": (1, 1, 0),
    "tanh_slope": (1, 1, 1),
    "sigmoid": (0.5, 0.5, 0),
    "sigmoid_slope": (0.25, 0.5, 1),
    "softplus": (1, 0.5, -1),
}


def _sides(name: str) -> tuple[Callable[[Any], Any], Callable[[Any], Any]] | None:
    """What a function with a kink is below zero, and above. "power p" is max(z, 0)ᵖ, for a rational p > 0."""
    if not name.startswith("power "):
        return _KINKED.get(name)
    top, bottom = Fraction(name.removeprefix("power ")).as_integer_ratio()
    return lambda z: z * 0, lambda z: z if isinstance(z, arb) and z.is_zero() else (z.log() * top / bottom).exp()


def extent(name: str, low: arb, high: arb) -> tuple[arb, arb]:
    """Exact bounds on f over [low, high]. All but sin and cos are monotone on each side of zero."""
    if name in ("sin", "cos"):
        values = [_SMOOTH[name](low.union(high))]
    else:
        left, right = _sides(name) or (_SMOOTH[name], _SMOOTH[name])
        values = [left(z) if z < 0 else right(z) for z in (low, high)]
        if low <= 0 <= high:
            values += [left(arb(0)), right(arb(0))]
    if not all(value.is_finite() for value in values):
        raise UndefinedError
    return min(value.lower() for value in values), max(value.upper() for value in values)


def expansion(name: str, centre: arb, low: arb, high: arb, order: int) -> tuple[list[arb], arb]:
    """Terms and an error, with |f(z) - Σ terms[k] (z - centre)ᵏ| ≤ error on [low, high]. NaN if there are none."""
    low, high = min(low, centre), max(high, centre)
    sides = _sides(name)
    if sides and low <= 0 <= high:
        return _across_kink(name, centre, low, high)
    f = sides[high > 0] if sides else _SMOOTH[name]
    if name in _LIKE_TANH:
        a, s, m = _LIKE_TANH[name]
        k = order + 1
        next_term = _tanh_term(k + m, max(low, -high, arb(0)) * s) * (a * s**k) * factorial(k + m) / factorial(k)
    else:
        next_term = _series(f, low.union(high), order + 1)[-1]
    reach = max((high - centre).upper(), (centre - low).upper())
    return _series(f, centre, order), abs(next_term) * reach ** (order + 1)  # Lagrange's remainder


def _series(f: Callable[[Any], Any], at: arb, order: int) -> list[arb]:
    try:
        series = f(arb_series([at, 1], prec=order + 1))
    except (ValueError, ZeroDivisionError):
        return [arb.nan()] * (order + 1)
    return [series[k] if k < series.prec else arb.nan() for k in range(order + 1)]


def _tanh_term(k: int, distance: arb) -> arb:
    """A bound on |tanh⁽ᵏ⁾(z)| / k! for k ≥ 1 and |z| ≥ distance.

    tanh z = Σ 1 / (z - p) over its poles p = iπ (j + ½), so the term is at most Σ |z - p|⁻ᵏ⁻¹. Each
    |z - p|² ≥ distance² + π² / 4, and Σ |z - p|⁻² = tanh(z) / z ≤ 1 / max(1, distance).
    """
    nearest = (distance * distance + arb.pi() ** 2 / 4).sqrt()
    return 1 / (nearest ** (k - 1) * max(distance.lower(), arb(1)))


def _across_kink(name: str, centre: arb, low: arb, high: arb) -> tuple[list[arb], arb]:
    if name == "elu":  # its second derivative lies in [0, 1]
        reach = max((high - centre).upper(), (centre - low).upper())
        return _series(_KINKED[name][centre > 0], centre, 1), reach * reach / 2
    if name not in ("relu", "abs") or not low < high:
        return [arb(0)], arb.nan()
    # For any slope, f(z) - slope z is linear on each side of zero, so its extremes are at the ends or at zero.
    left, right = _KINKED[name]
    slope = ((right(high) - left(low)) / (high - low)).mid()
    gap = (left(low) - slope * low).union(right(high) - slope * high).union(arb(0))
    return [slope * centre + gap.mid(), slope], gap.rad()
