"""The design review of a loop beside that of LQR, as a line, as a table and as JSON."""

import math
from contextlib import suppress
from dataclasses import asdict, dataclass
from functools import lru_cache
from typing import Any

import numpy as np

from certify.loop.closed import ClosedLoop
from certify.simulation.linearised import LinearLoop, linear_loop, lqr_loop
from certify.simulation.review import Review, review

_POLES_SHOWN = 8


@dataclass(frozen=True, eq=False)
class Reviewed:
    loop: LinearLoop
    numbers: Review


@lru_cache(maxsize=1)
def reviews(closed: ClosedLoop) -> dict[str, Reviewed]:
    """Of "controller", and of "lqr" where there is a [cost]. It is empty for a loop with no linearisation."""
    # An estimate that overflows must not cost the verdict that it stands beside.
    with np.errstate(all="ignore"), suppress(np.linalg.LinAlgError, ArithmeticError):
        own = linear_loop(closed)
        loops = {"controller": own, "lqr": own and lqr_loop(closed)}
        return {name: Reviewed(one, review(one)) for name, one in loops.items() if one and np.isfinite(one.a).all()}
    return {}


def review_record(closed: ClosedLoop) -> dict[str, Any] | None:
    """A margin with no limit is infinite, which the JSON writes as null."""
    records = {
        name: asdict(one.numbers) | {"poles": [(pole.real, pole.imag) for pole in one.numbers.poles]}
        for name, one in reviews(closed).items()
    }
    return records["controller"] | {"estimate": True, "lqr": records.get("lqr")} if "controller" in records else None


def review_line(closed: ClosedLoop) -> str | None:
    """It names only the state whose errors, or else whose range, move the command most."""
    if "controller" not in (found := reviews(closed)):
        return None
    rows, gains, system = review_rows(closed), found["controller"].numbers.noise_gains, closed.system
    chosen = [row for row in rows[1:] if row[0] == "slowest pole" or (gains and "margin" in row[0])]
    if gains:
        sizes = closed.scale[: len(gains)] if system.deploy.noise is None else system.deploy.noise
        chosen.append(rows[-len(gains) :][int(np.argmax(sizes * gains))])
    parts = [f"{name} {own}" + "".join(f" ({one})" for one in others) for name, own, *others in chosen]
    opening = "estimates" + ", with LQR's in brackets" * ("lqr" in found)
    return f"{opening}: {'unstable; ' * (not gains)}{'; '.join(parts)}"


def review_rows(closed: ClosedLoop) -> list[tuple[str, ...]]:
    """The first row is the heading."""
    found, states, unit = reviews(closed), closed.system.states, " steps" if closed.system.discrete else " s"
    names = ["poles", "slowest pole", "gain margins", "phase margin", "delay margin"]
    names += [f"noise gain from {state}" for state in states]
    columns = [_column(one.numbers, len(states), unit) for one in found.values()]
    return [("", *("LQR" if name == "lqr" else name for name in found)), *zip(names, *columns, strict=True)]


def _column(numbers: Review, states: int, unit: str) -> list[str]:
    poles = [_pole(pole) for pole in numbers.poles if pole.imag >= 0] or ["deadbeat"]
    listed = [", ".join(poles[:_POLES_SHOWN]) + ", ..." * (len(poles) > _POLES_SHOWN), poles[0]]
    if numbers.gain_margins is None or numbers.noise_gains is None:
        return listed + ["unstable"] * (3 + states)
    low, high = numbers.gain_margins
    margins = [f"{low:.3g} to {high:.3g}", _margin(numbers.phase_margin, " deg"), _margin(numbers.delay_margin, unit)]
    return listed + margins + [f"{gain:.3g}" for gain in numbers.noise_gains]


def _pole(pole: complex) -> str:
    return f"{pole.real:.3g}" + f"+-{pole.imag:.3g}j" * (pole.imag > 1e-3 * abs(pole.real))


def _margin(value: float | None, unit: str) -> str:
    return "inf" if value is None or math.isinf(value) else f"{value:.3g}{unit}"
