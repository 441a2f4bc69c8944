"""How far the period, delay, gain, noise and each parameter can go, one at a time, with the levels kept."""

import math
import time
from collections.abc import Callable, Collection, Iterator
from dataclasses import dataclass, replace

import numpy as np

from certify.simulation.coverage import region_samples
from certify.simulation.sampling import fastest_rate
from certify.support.textfile import suggest
from certify.systems import plant_uses, with_deployment, with_uncertainty
from certify.systems.system import System
from certify.verification.bisection import narrow
from certify.verification.decision import Decision
from certify.verification.outcome import Verification
from certify.verification.prover import make_chain
from certify.verification.rulings import Judge, Watcher
from solvers.claim import Budget
from solvers.errors import InputError
from solvers.evaluate import Evaluator
from solvers.graph import Graph, variable
from solvers.taylor.bounder import one_blas_thread

QUANTITIES = ("period", "delay", "gain", "noise")
FARTHEST = 100  # times a quantity's scale
_WITHIN = 0.04  # of the distance from the nominal value to the nearest failure
_FIRST_PROOF_SECONDS, _LEAST_PROOF_SECONDS = 60.0, 3.0
_LARGEST = 8e307  # a range that ends beyond this may be wider than a float can hold
_NOISE_SCALE = 0.01


@dataclass(frozen=True)
class Margin:
    """The loop is proved for every value from `low` to `high`.

    Attributes:
        low: the lower end of the proved range.
        high: its upper end.
        nominal: the value in the loop that was checked.
        fails_below: the nearest value under the range at which a failure was confirmed, or None.
        fails_above: the same, over the range.
        capped: the ends ("low", "high") that still held at 100 times the quantity's scale, and stopped there.
        period: for the delay, the period at which it was varied.
    """

    low: float
    high: float
    nominal: float
    fails_below: float | None = None
    fails_above: float | None = None
    capped: tuple[str, ...] = ()
    period: float | None = None


@dataclass(frozen=True, eq=False)
class Ranges:
    nominal: Verification
    margins: dict[str, Margin]
    parameters: dict[str, Margin]
    seconds: float
    cut_short: bool  # whether time ran out, so that some ranges may be narrower than they could be
    steady: bool = False  # whether each parameter has one value for a whole run


def chosen_names(system: System, controlled: bool, vary: Collection[str] | None) -> tuple[list[str], list[str]]:
    """The quantities and the parameters to vary. By default, all that bear on this loop."""
    stepped = system.discrete or system.deploy.clock is not None  # a proof for one clock says nothing of another
    quantities = [name for name in QUANTITIES[2 * (stepped or bool(system.constants)) :] if controlled]
    used = [name for name in system.parameters if (vary is None or name in vary) and plant_uses(system, name)]
    if vary is None:
        return quantities, used
    for name in vary:
        if name in QUANTITIES and name not in (*quantities, *system.parameters):
            kind = (
                "plant with no inputs"
                if not controlled
                else "[next] plant"
                if system.discrete
                else "loop on a clock or with constants"
            )
            raise InputError(f"--vary {name}: a {kind} has none. Leave it out.")
        if name not in (*quantities, *system.parameters):
            hint = suggest(name, [*quantities, *system.parameters])
            raise InputError(f"--vary: {name!r} is neither a quantity of the loop nor in [parameters]. {hint}")
        if name not in (*quantities, *used):
            raise InputError(
                f"--vary {name}: the plant does not use it, and a controller keeps the nominal value, so nothing would "
                "vary. Leave it out; `gain` scales the controller."
            )
    if not vary:
        raise InputError("--vary names nothing. Give names separated by commas, or leave it out to vary all.")
    return [name for name in quantities if name in vary], used


def find_margins(
    nominal: Verification, vary: Collection[str] | None, budget: Budget, watch: Watcher | None, steady: bool = False
) -> Ranges:
    """A loop that is not verified as it is has no margins. If `steady`, each parameter is varied as a constant."""
    start, problem = time.monotonic(), nominal.problem
    nominal = replace(
        nominal, levels=nominal.setting.levels
    )  # the ranges keep a given mu, but not one that was reached
    quantities, parameters = chosen_names(problem.system, problem.loop.command is not None, vary)
    found: tuple[dict[str, Margin], dict[str, Margin]] = ({}, {})
    search = _RangeSearch(nominal, watch)
    if "delay" in quantities and "period" not in quantities and problem.system.deploy.period is None:
        quantities.insert(0, "period")
    jobs = [(0, name) for name in quantities] + [(1, name) for name in parameters] if nominal else []
    with one_blas_thread():
        for done, (kind, name) in enumerate(jobs):
            share = budget.at_most(budget.seconds_left * min(1.0, 1.5 / (len(jobs) - done)))
            found[kind][name] = (
                search.parameter(name, steady, share) if kind else search.quantity(name, found[0], share)
            )
    return Ranges(nominal, *found, nominal.seconds + time.monotonic() - start, search.cut_short, steady)


@dataclass(frozen=True)
class _End:
    proved: float
    fails: float | None
    capped: bool


class _RangeSearch:
    def __init__(self, nominal: Verification, watch: Watcher | None) -> None:
        self._problem, self._system, levels = nominal.problem, nominal.problem.system, nominal.levels
        eps = nominal.options.eps if levels.half_axes else levels.eps
        self._options = replace(nominal.options, c1=levels.c1, c2=levels.c2, eps=eps, certificate=None)
        self._judge = Judge(make_chain(self._problem, self._options), watch)
        self._rigorous = nominal.rigorous  # the output says whether that check is, and the ranges must be no less so
        self._level, self.cut_short = levels.c2, False

    def quantity(self, name: str, found: dict[str, Margin], budget: Budget) -> Margin:
        system, deploy = self._system, self._system.deploy
        if name == "gain":
            return self._both_ways(
                lambda *ends: replace(system, deploy=replace(deploy, gain=ends)), 1.0, (1.0, 1.0), budget
            )
        if name == "noise":
            half = (system.domain.high - system.domain.low) / 2
            start = 0.0 if deploy.noise is None else float((deploy.noise / half).min() * (1 - 1e-12))
            return self._upward(
                lambda share: replace(system, deploy=replace(deploy, noise=half * share)), start, _NOISE_SCALE, budget
            )
        scale = self._time_scale()
        if name == "period":
            return self._upward(
                lambda period: with_deployment(system, period=period), deploy.period or 0.0, scale, budget
            )
        if not (period := deploy.period or float(f"{found['period'].high / 10:.6g}")):
            return Margin(0.0, 0.0, 0.0)
        sampled = with_deployment(system, period=period)
        return replace(
            self._upward(lambda delay: with_deployment(sampled, delay=delay), deploy.delay, scale, budget),
            period=period,
        )

    def parameter(self, name: str, steady: bool, budget: Budget) -> Margin:
        system, value, start = self._system, self._system.parameters[name], None
        if (known := system.uncertain) is not None and name in known.names:
            start = tuple(float(ends[known.names.index(name)]) for ends in (known.ranges.low, known.ranges.high))
        return self._both_ways(
            lambda *ends: with_uncertainty(system, {name: ends}, steady), value, start or (value, value), budget
        )

    def _time_scale(self) -> float:
        """That of the linearised loop, unless the loop is far faster across its region than it is at rest."""
        loop = self._problem.loop
        states, widths = region_samples(loop, self._level, 256), loop.domain.high - loop.domain.low
        moves, offsets = Evaluator([loop.flow])(states)[0] / widths, (states - loop.equilibrium) / widths
        with np.errstate(all="ignore"):
            rates = np.nan_to_num(np.abs(moves).max(axis=1) / np.abs(offsets).max(axis=1), posinf=0.0)
        return 1 / max(fastest_rate(loop.closed), float(np.median(rates)) / 10 if len(rates) else 0.0)

    def _upward(self, loop_at: Callable[[float], System], start: float, scale: float, budget: Budget) -> Margin:
        """For a bound such as the period, whose proof covers all smaller values too."""
        end = self._end(loop_at, start, scale, budget)
        return Margin(0.0, end.proved, start, None, end.fails, ("high",) * end.capped)

    def _both_ways(
        self, loop_over: Callable[[float, float], System], nominal: float, start: tuple[float, ...], budget: Budget
    ) -> Margin:
        scale, (low, high) = abs(nominal) or 1.0, start
        down = self._end(lambda end: loop_over(end, high), low, -scale, budget.at_most(budget.seconds_left / 2))
        # Claims at one instant hold on the union of two ranges. A held command may meet both, so there they are joined.
        low = down.proved if self._problem.loop.closed.timing.sampled else low
        up = self._end(lambda end: loop_over(low, end), high, scale, budget)
        return Margin(
            down.proved, up.proved, nominal, down.fails, up.fails, ("low",) * down.capped + ("high",) * up.capped
        )

    def _end(self, loop_at: Callable[[float], System], start: float, scale: float, budget: Budget) -> _End:
        """Quick searches find where failures begin, and proofs then close in on that. `start` is proved already."""
        failures: list[float] = []
        proved, patience, laboured = [0.0], _FIRST_PROOF_SECONDS, False

        def value(distance: float) -> float:
            """With three digits of the distance, so that the printed number is the proved one."""
            step = min(max(distance * scale, min(-_LARGEST - start, 0.0)), max(_LARGEST - start, 0.0))
            return round(start + step, 2 - math.floor(math.log10(abs(step)))) if step else start

        def trial(distance: float, prove: bool, allowed: Budget) -> Verification:
            system, loop = loop_at(value(distance)), self._problem.loop
            if (
                size := len(system.loop_states)
            ) > loop.x.size:  # V does not depend on a parameter that is made constant
                loop = replace(loop, function=Graph(x := variable(size), loop.function(x[: loop.x.size])))
            problem = replace(self._problem, system=system, loop=loop.under(system))
            result = Decision(problem, self._options, self._judge, allowed).run(prove)
            failures.extend([distance] if result.verdict == "refuted" else [])
            return result

        def searched(distance: float) -> float | None:
            return distance if trial(distance, False, budget).seems_false else None

        def attempted(distance: float) -> float | None:
            nonlocal patience, laboured
            began = time.monotonic()
            result = trial(distance, True, budget.at_most(min(patience, 0.6 * budget.seconds_left)))
            if holds := result.conditions_hold and (result.rigorous or not self._rigorous):
                proved.append(distance)
                patience = max(_LEAST_PROOF_SECONDS, 4 * (time.monotonic() - began))
            laboured |= result.verdict == "unknown" and time.monotonic() - began > _LEAST_PROOF_SECONDS / 2
            return None if holds else distance

        def close(good: float, bad: float) -> bool:
            return bad - good <= (4 if laboured else 1) * _WITHIN * bad or bad < 1e-7

        good, bad = 0.0, next((far for far in _distances() if budget.spent or searched(far)), math.inf)
        if bad < math.inf:
            _, bad = narrow(
                searched, good, bad, lambda near, far: far - near <= _WITHIN / 4 * far or far < 1e-7, budget
            )
            for further in (1.04, 1.12, 1.3):  # right at the edge, a failure is often too slight to confirm
                if min(failures, default=math.inf) > bad * further:
                    searched(bad * further)
        # The flow between samples is enclosed with some loss, so a sampled loop starts further from its failure.
        deploy = loop_at(value(min(bad, 1.0))).deploy
        share = 1 - 0.9 * _WITHIN if deploy.period is None else 0.2 if deploy.delay > self._system.deploy.delay else 0.6
        first = min(bad * share, FARTHEST)
        good, bad = (good, first) if budget.spent or attempted(first) else (first, min(bad, FARTHEST))
        narrow(attempted, good, bad, close, budget)
        self.cut_short |= budget.spent
        beyond = [distance for distance in failures if distance > max(proved)]
        return _End(value(max(proved)), value(min(beyond)) if beyond else None, max(proved) == FARTHEST)


def _distances() -> Iterator[float]:
    """In units of the scale. A parameter often has a pole at zero, which 0.98 stops short of."""
    yield from np.array([0.25, 0.98, 4, 20, FARTHEST]).tolist()
