"""Many runs of a closed loop at once. Every simulation goes through here. It is evidence in floats, never proof."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from adapters.single import lowered
from certify.loop.closed import ClosedLoop
from certify.loop.timing import Jitter, Timing
from certify.loop.variables import Block, Variables
from certify.simulation.integrator import ESCAPE, Ending, Integrator, compiled
from certify.simulation.sampling import fastest_rate
from solvers.claim import Budget
from solvers.evaluate import Evaluator
from solvers.graph import Apply, Array, Graph, Node, concat, constant, walk

MOST_STEPS = 20_000
_LOOKS = 48  # times at which a continuous run that is not recorded is looked at


@dataclass(frozen=True, eq=False)
class Runs:
    """The records of a run are NaN from the time at which it is lost, and stay as they are once it has arrived."""

    endings: NDArray[np.intp]  # [count], each an `Ending`
    last: Array  # [count, size]: the loop's state at the end
    spent: Array  # [count]: the cost until then
    times: Array  # [T]
    states: Array  # [T, count, size]
    inputs: Array  # [T, count, m]: the commands that act
    costs: Array  # [T, count]

    @property
    def lost(self) -> NDArray[np.bool_]:
        return self.endings > Ending.ARRIVED


class Rollout:
    """A run arrives once `goal`, a function of the loop's state, is at most zero at a sample.

    Each run keeps one random value of each uncertain parameter, and has fresh noise at each sample, unless a
    `scenario` fixes them; an empty one is the nominal loop. Float32 is imitated only if the loop is `rounded`.
    A period and a delay are the longest that the system allows.
    """

    def __init__(
        self,
        loop: ClosedLoop,
        tolerance: float = 1e-3,
        goal: Graph | None = None,
        confined: bool = False,
        scenario: Mapping[str, Any] | None = None,
        rounded: bool = False,
    ) -> None:
        system, plant, self._random = loop.system, loop.plant, np.random.default_rng(0)
        self._loop, self._scenario, self._confined = loop, scenario, confined
        rounded = rounded and system.deploy.precision is not None and loop.controller is not None
        noisy = (
            system.deploy.noise is not None
            and loop.controller is not None
            and (scenario is None or "noise" in scenario)
        )
        self.timing: Timing = loop.timing
        if (noisy or rounded) and not (self.timing.sampled or self.timing.stepped):
            self.timing = Jitter(0.2 / fastest_rate(loop))  # nearly continuous, with fresh errors at each sample
        self._holds = self.timing.sampled or self.timing.stepped
        commands = Block(system.inputs, system.limits, system.input_at_rest)[: None if self._holds else 0]
        self._variables = variables = Variables(loop.variables(parameters=plant.varying, acting=commands).blocks)
        state, varying = variables.state, variables.get("parameters")
        x, _, _, constants = loop.parts(state)
        sample, parameters = loop.sample(state, variables.get("noise"), varying), plant.joined(varying, constants)
        acting = variables.get("acting") if self._holds else sample.acting
        slope = concat([plant.field(x, acting, parameters), plant.cost(x, plant.acting(acting, parameters), constants)])
        self._integrator = Integrator(system, Graph(variables.input, slope), tolerance, self.timing.sampled)
        self._sample = None
        if self._holds and sample.acting is not None:
            computed = Graph(variables.input, concat([sample.acting, *sample.kept]))
            single = Evaluator([lowered(computed).output], single=True) if rounded else None
            self._sample = compiled(computed) if single is None else lambda columns: single(columns.T)[0].T
        watched: list[Node] = [
            goal(state) if goal else constant(1.0),
            *filter(None, [plant.acting(acting, parameters)]),
            *(-argument for argument in _must_not_be_negative(slope)),
        ]
        self._unsafe = sum(one.size for one in watched)  # the row at which [safe] starts
        self._watch = compiled(Graph(variables.input, concat([*watched, *plant.excesses(x, acting, parameters)])))

    def run(
        self,
        starts: Array,
        horizon: float,
        budget: Budget | None = None,
        records: int = 0,
        most_steps: int = MOST_STEPS,
    ) -> Runs:
        """From these states of the loop. `records` is about how many times to keep. Samples may shorten the horizon."""
        loop, count, m = self._loop, len(starts), len(self._loop.system.inputs)
        times, kept = self._schedule(horizon, records, most_steps)
        columns, live = self._columns(starts), np.arange(count)
        endings, ends = np.zeros(count, dtype=np.intp), np.zeros((count, loop.size + m + 1))
        history, rows = np.full((len(kept), *ends.shape), np.nan), {int(at): row for row, at in enumerate(kept)}
        progress = self._integrator.begin(count, most_steps * (32 if self.timing.sampled else 1), budget or Budget())
        commands: list[Array] = []  # newest first
        with np.errstate(all="ignore"):
            for index in range(len(times)):
                before = columns[: loop.size].copy()
                commands = self._take_sample(columns, commands)
                watched = self._watch(columns)
                ending = np.where(progress.ending, progress.ending, self._ending(before, watched))
                done = (ending > 0) | (index == len(times) - 1)
                if index in rows or done.any():
                    now = np.vstack([before, watched[1 : 1 + m], progress.cost]).T
                    endings[live], ends[live] = ending, now
                if index in rows:
                    history[rows[index]] = np.where((endings <= Ending.ARRIVED)[:, None], ends, np.nan)
                if done.all():
                    history[kept > index] = np.where((endings <= Ending.ARRIVED)[:, None], ends, np.nan)
                    break
                if done.any():
                    columns, live, commands = columns[:, ~done], live[~done], [one[:, ~done] for one in commands]
                    progress.keep(~done)
                for age, span in self.timing.holds() if self._holds else [(0, times[index + 1] - times[index])]:
                    if commands:
                        columns[self._variables.slices["acting"]] = commands[age]
                    self._integrator.advance(columns, progress, span, self._outside if self._confined else None)
        states, inputs, costs = history[:, :, : loop.size], history[:, :, loop.size : -1], history[:, :, -1]
        return Runs(endings, ends[:, : loop.size], ends[:, -1], times[kept], states, inputs, costs)

    def _schedule(self, horizon: float, records: int, most_steps: int) -> tuple[Array, NDArray[np.intp]]:
        """The times at which runs are looked at, and which of them are kept. Early times lie closer together."""
        if not self._holds:
            return horizon * np.linspace(0, 1, records or _LOOKS) ** 3, np.arange(records)
        samples = min(math.ceil(horizon / self.timing.period), most_steps)
        kept = np.unique(np.round(samples * np.linspace(0, 1, records) ** 2).astype(np.intp))
        return np.arange(samples + 1.0) * self.timing.period, kept

    def _columns(self, starts: Array) -> Array:
        """One column of the variables for each run."""
        variables, scenario = self._variables, self._scenario
        points = np.tile(variables.nominal, (len(starts), 1))
        points[:, : self._loop.size] = self._loop.system.turned_back(starts)
        for name in variables.blocks.keys() & {"parameters", "noise"}:
            block, values = variables.blocks[name], variables.part(name, points)
            if scenario is not None:
                values[:] = [scenario.get(name, {}).get(*one) for one in zip(block.names, block.nominal, strict=True)]
            elif name == "parameters":
                values[:] = self._random.uniform(block.ranges.low, block.ranges.high, values.shape)
        told = variables.blocks["noise"].names if "noise" in variables.blocks else ()
        for index, name in enumerate(self._loop.plant.varying.names):
            if name in told:
                variables.part("noise", points)[:, told.index(name)] = variables.part("parameters", points)[:, index]
        return points.T.copy()

    def _take_sample(self, columns: Array, commands: list[Array]) -> list[Array]:
        """Updates the controller's part of the columns, and returns the commands that may yet act."""
        if self._sample is None:
            return []
        system, slices = self._loop.system, self._variables.slices
        if self._scenario is None and system.deploy.noise is not None:
            sizes = system.deploy.noise[system.deploy.noise > 0, None]
            columns[slices["noise"]][: len(sizes)] = self._random.uniform(-sizes, sizes, (len(sizes), columns.shape[1]))
        command, kept = np.split(self._sample(columns), [len(system.inputs)])
        columns[len(system.states) :][: len(kept)] = kept
        oldest = self.timing.holds()[0][0]
        commands = [command, *commands[:oldest]] if commands else [command] * (oldest + 1)
        columns[slices["acting"]] = commands[oldest]
        return commands

    def _ending(self, states: Array, watched: Array) -> NDArray[np.intp]:
        system, m = self._loop.system, len(self._loop.system.inputs)
        offsets = (states[: len(system.states)].T - system.state_at_rest) / self._loop.scale[: len(system.states)]
        reasons = {
            Ending.UNDEFINED: (watched[1 + m : self._unsafe] > 1e-9).any(axis=0),
            Ending.ESCAPED: ~(np.abs(offsets).max(axis=1) < ESCAPE),
            Ending.LEFT: self._confined and self._outside(states, watched),
            Ending.ARRIVED: watched[0] <= 0,
        }
        return np.asarray(np.select([np.broadcast_to(one, len(offsets)) for one in reasons.values()], [*reasons], 0))

    def _outside(self, columns: Array, watched: Array | None = None) -> NDArray[np.bool_]:
        """Waiting commands have no faces, and the constants do not move."""
        loop = self._loop
        watched = self._watch(columns) if watched is None and loop.system.safe else watched
        unsafe = watched is not None and (watched[self._unsafe :] > 0).any(axis=0)
        faced = slice(len(loop.system.states) + len(loop.state.blocks.get("memory", ())))
        offsets = (columns[faced].T - loop.domain.low[faced]) / loop.scale[faced] - 1
        return np.asarray(unsafe | (np.abs(offsets).max(axis=1) > 1 + 1e-9))


def _must_not_be_negative(output: Node) -> Iterator[Node]:
    """Compiled code gives a root or a logarithm some value everywhere, so their arguments are watched."""
    return (
        node.args[0] for node in walk([output]) if isinstance(node, Apply) and node.function.name in ("sqrt", "log")
    )
