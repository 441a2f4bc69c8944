"""How far the period, delay, gain, noise and each parameter can go, one at a time.

The nominal V and its levels go as far as they can. Where new ones may be sought, those then take over at each end.
"""

import math
import time
from collections.abc import Callable, Collection, Iterator
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from certify.simulation.coverage import region_samples
from certify.simulation.sampling import fastest_rate
from certify.simulation.stability_limits import Stability, stability_limit, under_gain, under_parameter, under_timing
from certify.support.textfile import suggest
from certify.systems import plant_uses, with_deployment, with_uncertainty
from certify.systems.system import System
from certify.verification.bisection import narrow
from certify.verification.decision import Decision
from certify.verification.outcome import Verification
from certify.verification.prover import complete, make_chain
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
_RENEWAL_SECONDS = 40.0  # for one new V and its proof
Renew = Callable[[System, bool, Budget], bool]  # whether a new V proves this loop; one is trained if the flag is set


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
        unstable_below: an estimate of the value under the range at which the linearised loop turns unstable, or None.
        unstable_above: the same, over the range.
        first: where new functions V have widened the range, the part of it that the first V proves. Otherwise None.
    """

    low: float
    high: float
    nominal: float
    fails_below: float | None = None
    fails_above: float | None = None
    capped: tuple[str, ...] = ()
    period: float | None = None
    unstable_below: float | None = None
    unstable_above: float | None = None
    first: tuple[float, float] | None = None


@dataclass(frozen=True, eq=False)
class Ranges:
    nominal: Verification
    margins: dict[str, Margin]
    parameters: dict[str, Margin]
    seconds: float
    cut_short: bool  # whether time ran out, so that some ranges may be narrower than they could be
    steady: bool = False  # whether each parameter has one value for a whole run
    keep: float | None = None  # the share of the first region's volume that each new one has, where that was asked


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
    nominal: Verification,
    vary: Collection[str] | None,
    budget: Budget,
    watch: Watcher | None,
    steady: bool = False,
    renew: Renew | None = None,
) -> Ranges:
    """A loop that is not verified as it is has no margins. If `steady`, each parameter is varied as a constant."""
    start, problem = time.monotonic(), nominal.problem
    nominal = replace(nominal, levels=nominal.setting.levels)  # a given mu is kept, but not one that was reached
    quantities, parameters = chosen_names(problem.system, problem.loop.command is not None, vary)
    if "delay" in quantities and "period" not in quantities and problem.system.deploy.period is None:
        quantities.insert(0, "period")
    jobs = [_Job(name, False) for name in quantities] + [_Job(name, True) for name in parameters] if nominal else []
    search = _RangeSearch(nominal, watch, steady)
    with one_blas_thread():
        cut_short = _in_turns(jobs, search.first, budget.at_most(budget.seconds_left / (5 if renew else 1)))
        if renew is not None:
            cut_short = _in_turns(jobs, lambda job, share: search.widen(job, renew, share), budget)
    found = [{job.name: one for job, one in search.found.items() if job.is_parameter == kind} for kind in (False, True)]
    return Ranges(nominal, found[0], found[1], nominal.seconds + time.monotonic() - start, cut_short, steady)


class _Job(NamedTuple):
    name: str
    is_parameter: bool


def _in_turns(jobs: list[_Job], finishes: Callable[[_Job, Budget], bool], budget: Budget) -> bool:
    """Gives each job a share of the time, and what is left to those that ran out. True if some never finished."""
    while True:
        shares = (min(1.0, 1.5 / left) for left in range(len(jobs), 0, -1))
        jobs = [job for job in jobs if not finishes(job, budget.at_most(budget.seconds_left * next(shares)))]
        if not jobs or budget.spent:
            return bool(jobs)


@dataclass(frozen=True, eq=False)
class _Axis:
    """What is varied. A bound such as the period has no lower end, since its proof covers all smaller values."""

    loop_over: Callable[[float, float], System]
    nominal: float
    start: tuple[float, float]  # which the nominal check has proved
    scale: float
    is_bound: bool = False
    stability: Stability = lambda _: None
    period: float | None = None


@dataclass(frozen=True)
class _End:
    proved: float
    fails: float | None
    capped: bool


class _RangeSearch:
    def __init__(self, nominal: Verification, watch: Watcher | None, steady: bool) -> None:
        self._problem, self._system, levels = nominal.problem, nominal.problem.system, nominal.levels
        # The error of a hold grows with a range, and the highest c1 leaves it no room. The ball and the region stay.
        c1 = nominal.options.c1 if nominal.setting.clocked else levels.c1
        self._options = replace(nominal.options, c1=c1, c2=levels.c2, eps=nominal.eps, certificate=None)
        self._judge = Judge(make_chain(self._problem, self._options), watch)
        self._rigorous = nominal.rigorous  # the output says whether that check is, and the ranges must be no less so
        self._level, self._steady, self._cut_short = levels.c2, steady, False
        self.found: dict[_Job, Margin] = {}
        self._axes: dict[_Job, _Axis] = {}
        self._exhausted: set[tuple[_Job, float]] = set()  # the ends at which no new V goes further

    def first(self, job: _Job, budget: Budget) -> bool:
        """The range of the nominal V. False if time ran out. Another turn finds the earlier proofs remembered."""
        self._cut_short, before = False, self.found.get(job)
        axis = self._axes[job] = self._axes.get(job) or self._axis(job)
        (low, high), down = axis.start, _End(0.0, None, False)
        if not axis.is_bound:
            down = self._end(
                lambda end: axis.loop_over(end, high), low, -axis.scale, budget.at_most(budget.seconds_left / 2)
            )
            # Claims at one instant hold on the union of two ranges. But a command that is held or waits may meet both,
            # and a constant may step from one to the other, so for such loops the two are proved as one.
            closed = self._problem.loop.closed
            low = down.proved if closed.timing.sampled or not closed.plain else low
        if job.name == "delay" and not job.is_parameter and not axis.period:
            self.found[job] = Margin(0.0, 0.0, 0.0)
            del self._axes[job]  # with no period there is no delay to vary
            return not budget.spent
        up = self._end(lambda end: axis.loop_over(low, end), high, axis.scale, budget)
        brief = Budget(cancel=budget.cancel).at_most(1.0)  # estimates are worth having even once time has run out
        below, above = (
            getattr(before, f"unstable_{name}")
            if before
            else stability_limit(axis.stability, axis.nominal, scale, brief)
            for name, scale in (("below", -axis.scale * (not axis.is_bound)), ("above", axis.scale))
        )
        capped = ("low",) * down.capped + ("high",) * up.capped
        now = Margin(down.proved, up.proved, axis.nominal, down.fails, up.fails, capped, axis.period, below, above)
        self.found[job] = now if before is None or now.high - now.low >= before.high - before.low else before
        return not self._cut_short

    def widen(self, job: _Job, renew: Renew, budget: Budget) -> bool:
        """Moves each end outward with new functions V. False if time ran out."""
        directions = () if job not in self._axes else (1.0,) if self._axes[job].is_bound else (-1.0, 1.0)
        pending = [one for one in directions if (job, one) not in self._exhausted]
        for count, direction in enumerate(pending):
            if self._push(job, direction, renew, budget.at_most(budget.seconds_left / (len(pending) - count))):
                self._exhausted.add((job, direction))
        return all((job, one) in self._exhausted for one in directions)

    def _push(self, job: _Job, direction: float, renew: Renew, budget: Budget) -> bool:
        """One V proves the whole range of a bound or a parameter. Gains are proved in parts, so each is a constant."""
        axis, side, beyond = self._axes[job], *(("high", "above") if direction > 0 else ("low", "below"))
        origin, in_parts, trains = axis.start[direction > 0], job == _Job("gain", False), False
        limit = getattr(self.found[job], f"unstable_{beyond}")
        farthest = min(
            FARTHEST * axis.scale, _LARGEST - abs(origin), math.inf if limit is None else abs(limit - origin)
        )
        step = abs(getattr(self.found[job], side) - origin) or axis.scale / 10
        while side not in (one := self.found[job]).capped:
            reached = abs(getattr(one, side) - origin)
            step = min(step, (farthest - reached) / (1 if limit is None else 2))
            if step < 2 * _WITHIN * reached or step < 1e-4 * axis.scale:
                if trains or farthest - reached < 8 * _WITHIN * reached:
                    return True
                trains, step = True, min(max(reached, axis.scale / 10), farthest - reached) / 2
            end = _moved(origin, direction * (reached + step))
            inner = getattr(one, side) if in_parts else getattr(one, "low" if direction > 0 else "high")
            if renew(axis.loop_over(min(inner, end), max(inner, end)), trains, budget.at_most(_RENEWAL_SECONDS)):
                capped = (*one.capped, *[side] * (reached + step >= FARTHEST * axis.scale))
                changes: dict[str, Any] = {side: end, f"fails_{beyond}": None, "capped": capped}
                self.found[job], step = replace(one, first=one.first or (one.low, one.high), **changes), step * 1.4
            elif budget.spent:
                return False
            else:
                step /= 4 if trains else 2
        return True

    def _axis(self, job: _Job) -> _Axis:
        name, system, deploy, closed = job.name, self._system, self._system.deploy, self._problem.loop.closed
        if job.is_parameter:
            value = low = high = system.parameters[name]
            if (known := system.uncertain) is not None and name in known.names:
                low, high = (float(ends[known.names.index(name)]) for ends in (known.ranges.low, known.ranges.high))
            return _Axis(
                lambda *ends: with_uncertainty(system, {name: ends}, self._steady),
                value,
                (low, high),
                abs(value) or 1.0,
                stability=under_parameter(closed, name),
            )
        if name == "gain":
            return _Axis(
                lambda *ends: replace(system, deploy=replace(deploy, gain=ends)),
                1.0,
                (1.0, 1.0),
                1.0,
                False,
                under_gain(closed),
            )
        if name == "noise":
            half = (system.domain.high - system.domain.low) / 2
            start = 0.0 if deploy.noise is None else float((deploy.noise / half).min() * (1 - 1e-12))
            return _bound(
                lambda share: replace(system, deploy=replace(deploy, noise=half * share)), start, _NOISE_SCALE
            )
        if name == "period":
            axis = _bound(
                lambda period: with_deployment(system, period=period), deploy.period or 0.0, self._time_scale()
            )
            return replace(axis, stability=under_timing(closed, name))
        period = deploy.period or float(f"{self.found[_Job('period', False)].high / 10:.6g}")
        axis = _bound(
            lambda delay: with_deployment(system, period=period, delay=delay), deploy.delay, self._time_scale()
        )
        return replace(axis, stability=under_timing(closed, name, period), period=period)

    def _time_scale(self) -> float:
        """That of the linearised loop, unless the loop is far faster across its region than it is at rest."""
        loop = self._problem.loop
        states, widths = region_samples(loop, self._level, 256), loop.domain.high - loop.domain.low
        moves, offsets = Evaluator([loop.flow])(states)[0] / widths, (states - loop.equilibrium) / widths
        with np.errstate(all="ignore"):
            rates = np.nan_to_num(np.abs(moves).max(axis=1) / np.abs(offsets).max(axis=1), posinf=0.0)
        return 1 / max(fastest_rate(loop.closed), float(np.median(rates)) / 10 if len(rates) else 0.0)

    def _end(self, loop_at: Callable[[float], System], start: float, scale: float, budget: Budget) -> _End:
        """Quick searches find where failures begin, and proofs then close in on that. `start` is proved already."""
        failures: list[float] = []
        proved, patience, laboured = [0.0], _FIRST_PROOF_SECONDS, False

        def value(distance: float) -> float:
            return _moved(start, min(max(distance * scale, min(-_LARGEST - start, 0.0)), max(_LARGEST - start, 0.0)))

        def trial(distance: float, prove: bool, allowed: Budget) -> Verification:
            system, loop = loop_at(value(distance)), self._problem.loop
            if (
                size := len(system.loop_states)
            ) > loop.x.size:  # V does not depend on a parameter that is made constant
                loop = replace(loop, function=Graph(x := variable(size), loop.function(x[: loop.x.size])))
            problem = replace(self._problem, system=system, loop=loop.under(system))
            result = Decision(problem, self._options, self._judge, allowed).run(prove)
            result = complete(result, allowed) if result.conditions_hold and not result else result  # such as [start]
            failures.extend([distance] if result.verdict == "refuted" else [])
            return result

        def searched(distance: float) -> float | None:
            return distance if trial(distance, False, budget).seems_false else None

        def attempted(distance: float) -> float | None:
            nonlocal patience, laboured
            began = time.monotonic()
            result = trial(distance, True, budget.at_most(min(patience, 0.6 * budget.seconds_left)))
            if holds := bool(result) and (result.rigorous or not self._rigorous):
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
        self._cut_short |= budget.spent
        beyond = [distance for distance in failures if distance > max(proved)]
        return _End(value(max(proved)), value(min(beyond)) if beyond else None, max(proved) == FARTHEST)


def _bound(loop_at: Callable[[float], System], start: float, scale: float) -> _Axis:
    return _Axis(lambda _, high: loop_at(high), start, (0.0, start), scale, is_bound=True)


def _moved(start: float, step: float) -> float:
    """With three digits of the step, so that the printed number is the proved one."""
    return round(start + step, 2 - math.floor(math.log10(abs(step)))) if step else start


def _distances() -> Iterator[float]:
    """In units of the scale. A parameter often has a pole at zero, which 0.98 stops short of."""
    yield from np.array([0.25, 0.98, 4, 20, FARTHEST]).tolist()
