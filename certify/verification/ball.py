"""The ball that `eps` asks for: one radius, a share of the domain, or a half-axis for each state. And `step`."""

import numbers
from collections.abc import Mapping
from typing import Any

import numpy as np

from certify.support.arguments import positive
from certify.support.textfile import check_keys, shorten
from certify.systems import constant_value
from certify.systems.system import System
from solvers.errors import InputError
from solvers.graph import Array

DEFAULT_SHARE = 0.1
_SMALLEST_OF = "min:"
_FORMS = "Give a radius, a share such as 10%, half-axes such as y=0.003,i=0.3, or `min`."


def read_eps(name: str, value: Any) -> float | str:
    """A radius, or else the text that stands for the ball. What it says of states is checked with the system."""
    if isinstance(value, Mapping):
        value = ",".join(
            f"{state}={float(one) if isinstance(one, numbers.Real) else one}" for state, one in value.items()
        )
    if not isinstance(value, str):
        return positive(name, value)
    if (text := value.strip()) == "min":
        return text
    if text.startswith(_SMALLEST_OF):
        shape = read_eps(name, text.removeprefix(_SMALLEST_OF))
        if not isinstance(shape, str) or seeks_smallest(shape):
            raise InputError(
                f"--eps is {shorten(text)!r}. Give the shape to scale, as in min:10% or min:y=0.003,i=0.3."
            )
        return _SMALLEST_OF + shape
    if "=" in text:
        _by_state(text)
    return text if "=" in text or _size(text)[1] else _size(text)[0]


def seeks_smallest(eps: float | str | None) -> bool:
    return isinstance(eps, str) and (eps == "min" or eps.startswith(_SMALLEST_OF))


def ball(system: System, eps: float | str | None) -> tuple[float, tuple[float, ...] | None]:
    """The longest half-axis, and all of them unless one radius was asked for. A state that is left out gets 10%."""
    room = np.minimum(system.state_at_rest - system.domain.low, system.domain.high - system.state_at_rest)
    if eps is None or eps == "min":
        return float(room.min()) / 10, None
    if not isinstance(eps, str):
        return eps, None
    eps = eps.removeprefix(_SMALLEST_OF)
    given = _by_state(eps) if "=" in eps else dict.fromkeys(system.states, _size(eps))
    check_keys(given, system.states, "--eps")
    sizes = [given.get(state, (DEFAULT_SHARE, True)) for state in system.states]
    axes = tuple(float(f"{size * far:.15g}") if share else size for (size, share), far in zip(sizes, room, strict=True))
    return max(axes), axes


def half_axes(system: System, eps: float | str | None) -> Array:
    longest, axes = ball(system, eps)
    return np.array(axes or [longest] * len(system.states))


def step_sizes(system: System, text: str | None) -> tuple[float, ...]:
    """For each constant, the largest step that `--step` asks about. A share is of the width of its range."""
    if text is None:
        return ()
    if not system.constants or system.uncertain is None:
        raise InputError(f"--step changes a constant, and {system.name} has none. Give its range under [constant].")
    pairs = [[word.strip() for word in part.split("=")] for part in text.split(",")]
    check_keys({pair[0]: None for pair in pairs}, system.constants, "--step")
    widths = dict(zip(system.uncertain.names, system.uncertain.ranges.high - system.uncertain.ranges.low, strict=True))
    sizes = dict.fromkeys(system.constants, 0.0)
    for name, *size in pairs:
        if len(size) != 1 or sizes[name]:
            raise InputError(f"--step is {shorten(text)!r}. Give each constant once, with a size, as in {name}=0.5.")
        number = positive("step", constant_value(size[0].removesuffix("%"), f"--step {name}"))
        sizes[name] = number * float(widths[name]) / 100 if size[0].endswith("%") else number
    return tuple(sizes.values())


def _by_state(text: str) -> dict[str, tuple[float, bool]]:
    pairs = [part.partition("=") for part in text.split(",")]
    sizes = {state.strip(): _size(size.strip()) for state, _, size in pairs}
    if len(sizes) < len(pairs):
        raise InputError(f"--eps is {shorten(text)!r}, which names a state twice. Give each once.")
    return sizes


def _size(text: str) -> tuple[float, bool]:
    """The number, and whether it is a share."""
    try:
        number = constant_value(text.removesuffix("%"))
    except InputError:
        raise InputError(f"--eps holds {shorten(text)!r}, which is not a number. {_FORMS}") from None
    return positive("eps", number) / (100 if text.endswith("%") else 1), text.endswith("%")
