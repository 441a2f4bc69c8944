"""What `certify reach` proves: the loop as a process that sets can follow, with [require] and [safe] as its goals."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from adapters import LoadedModel
from certify.loop.closed import ClosedLoop
from certify.loop.timing import Clock
from certify.loop.variables import NOTHING, Block, Variables
from certify.loop.wiring import command
from certify.specification.levels import Levels
from certify.specification.problem import Problem, load_policy, load_value, written_value
from certify.support.textfile import parse_toml
from certify.systems import parse_system, system_text
from certify.systems.system import Requirement, System
from solvers.claim import Budget
from solvers.errors import InputError
from solvers.graph import Array, Graph, Node, concat, constant
from solvers.reach.process import Goal, Predicate, Process
from solvers.unknowns import any_share


@dataclass(frozen=True, eq=False)
class Mission:
    """A closed loop with its starts and requirements. A V, if there is one, gives the controller or the region."""

    loop: ClosedLoop
    value: LoadedModel | None
    controller: LoadedModel | None

    @property
    def system(self) -> System:
        return self.loop.system

    @property
    def models(self) -> list[LoadedModel]:
        return [model for model in (self.value, self.controller) if model is not None]

    @property
    def files(self) -> list[Path]:
        return [path for model in (*self.models, *self.system.models) for path in model.files]

    @property
    def warnings(self) -> tuple[str, ...]:
        return (*self.system.warnings, *(warning for model in self.models for warning in model.warnings))

    @property
    def requirements(self) -> tuple[Requirement, ...]:
        """Those of [require], and then [safe] up to the last time that they name."""
        listed, safe = self.system.requirements, self.system.safe
        texts, last = tuple(dict.fromkeys(one.text for one in safe)), max(one.last for one in listed)
        return (*listed, Requirement("safe", texts, safe, 0.0, last, once=False)) if safe else listed

    @property
    def endless(self) -> bool:
        return any(one.last == math.inf for one in self.system.requirements)


def load_mission(
    system: System,
    value: Any = None,
    controller: Any = None,
    output: str | None = None,
    controller_output: str | None = None,
    formula: str | None = None,
    budget: Budget | None = None,
) -> Mission:
    _require_askable(system)
    policy = None
    if controller is not None:
        system, policy = load_policy(controller, system, controller_output, budget)
    value = value if formula is None else written_value(system, formula)
    model = None if value is None else load_value(value, system, output, budget)
    return Mission(
        ClosedLoop(system, command(system, model.graph if model else None, policy.graph if policy else None)),
        model,
        policy,
    )


def _require_askable(system: System) -> None:
    name, first = system.name, system.states[0]
    if system.starts is None:
        raise InputError(
            f"{name}: there is no [start] to follow. Add that table, with entries such as {first} = [0, 1]."
        )
    if not system.requirements:
        example = f'near = {{ holds = "abs({first}) <= 1", during = [0, 5] }}'
        raise InputError(f"{name}: there is no [require] to prove. Add that table, with an entry such as {example}.")
    if system.deploy.period is not None or system.deploy.delay:
        raise InputError(
            f"{name}: `reach` follows samples at exact times, and a `period` or a `delay` only bounds them. Give the "
            "rate as `clock`, and any delay as `delay_samples`."
        )
    for one in system.requirements:
        if one.last == math.inf and system.stand_in_domain:
            raise InputError(
                f"{name}: [require] {one.name} holds for good, which is proved by entering a certified region. "
                f"{system.stand_in_domain}"
            )


def region_system(system: System, centre: Array | None) -> System:
    """The system whose certified regions keep every requirement that has no end, since they are under its [safe].

    Its plant and controller are the same. `centre` moves the state of its equilibrium, on which neither depends.
    """
    tables = parse_toml(system.text, system.name)
    endless = [(one.name, text) for one in system.requirements if one.last == math.inf for text in one.texts]
    kept = [*tables.get("safe", {}).items(), *endless]
    tables |= {"start": None, "require": None}
    tables["safe"] = {f"{name} {index}": text for index, (name, text) in enumerate(kept, 1)}
    if centre is not None:
        tables["equilibrium"] = tables.get("equilibrium", {}) | dict(zip(system.states, centre.tolist(), strict=True))
    read = parse_system(system_text(tables), system.name, system.folder)
    changed = {name: getattr(read, name) for name in ("text", "safe", "state_at_rest", "domain")}
    return replace(system, starts=None, requirements=(), entered=True, warnings=read.warnings, **changed)


@dataclass(frozen=True, eq=False)
class Region:
    """{V ≤ c2} within the domain, proved for `region_system`. No run leaves it."""

    problem: Problem
    levels: Levels


class Course:
    """The loop as a process. Its state is the loop's, then the command that is held, then any `steady` disturbances.

    An uncertain parameter or an error of measurement may take any value at any time. If `steady`, each instead keeps
    one value, which is part of the start. Those are some of the loop's runs, and so serve to show a failure.
    """

    def __init__(self, mission: Mission, steady: bool = False) -> None:
        loop, system = self._loop, self._system = mission.loop, mission.system
        assert system.starts is not None
        self._mission, plant = mission, loop.plant
        self._errors = NOTHING if loop.controller is None else loop.controller.errors
        noise = self._errors[[index for index, name in enumerate(self._errors.names) if name in system.states]]
        held = {"parameters": plant.varying, "noise": noise} if steady else {}
        acting = (
            Block(system.inputs, system.limits, system.input_at_rest) if isinstance(loop.timing, Clock) else NOTHING
        )
        first = Block(system.states, system.starts, system.starts.low)
        self.starts = Variables({"state": first, "constants": plant.constants} | held)
        self.variables = Variables(loop.state.blocks | {"acting": acting} | held)

    def process(self, requirements: Sequence[Requirement], region: Region | None = None, unit: float = 1.0) -> Process:
        """Under continuous control, no step is longer than the horizon or the `unit` of time, whichever is longer."""
        loop, variables, n = self._loop, self.variables, len(self._system.states)
        state, (varying, errors) = variables.state, self._disturbances(variables)
        x, _, _, constants = loop.parts(state)
        sample, parameters = loop.sample(state, errors, varying, rounded=True), loop.plant.joined(varying, constants)
        acting = variables.get("acting") or sample.acting
        after = loop.plant.field(x, acting, parameters)
        fixed = [
            constants,
            sample.acting if "acting" in variables.blocks else None,
            *map(variables.get, ("parameters", "noise")),
        ]
        update = concat(filter(None, [after if self._system.discrete else x, *sample.kept, *fixed]))
        goals = []
        for one in requirements:
            excess = concat(loop.plant.excess(each, x, acting, parameters) for each in one.constraints)
            goals.append(
                Goal(Predicate(excess, tuple(each.strict for each in one.constraints)), one.first, one.last, one.once)
            )
        horizon = max(time for one in requirements for time in (one.first, one.last) if time < math.inf)
        return Process(
            starts=self.starts.ranges,
            measured=tuple(range(n)),
            start=self._start(),
            state=variables.input,
            period=loop.timing.period if loop.timing.stepped else max(horizon or unit, 1e-100),
            update=update if loop.timing.stepped else None,
            field=None if self._system.discrete else after,
            goals=tuple(goals),
            haven=_all_at_most_zero(self._outside(region)) if region else None,
            angles=self._system.angles,
        )

    def _start(self) -> Graph:
        starts = self.starts
        varying, errors = self._disturbances(starts)
        first = self._loop.start(starts["state"], starts.get("constants"), errors, varying, rounded=True)
        unset = constant(self._system.input_at_rest) if "acting" in self.variables.blocks else None
        return Graph(starts.input, concat(filter(None, [first, unset, starts.get("parameters"), starts.get("noise")])))

    def _disturbances(self, variables: Variables) -> tuple[Node | None, Node | None]:
        """The varying parameters, and the controller's errors. It is told a steady parameter as it is."""
        parameters = self._loop.plant.varying
        if not variables.blocks.keys() & {"parameters", "noise"}:
            return _anywhere_in(parameters), _anywhere_in(self._errors)
        told = [
            variables["parameters"][parameters.names.index(name)]
            for name in self._errors.names
            if name in parameters.names
        ]
        errors = [*filter(None, [variables.get("noise")]), *told]
        return variables.get("parameters"), concat(errors) if errors else None

    def _outside(self, region: Region) -> Iterator[Node]:
        """Terms that are all at most zero only in the region.

        An angle has no faces, the constants stay in their ranges, and a limit keeps a waiting command within itself.
        """
        state, theirs, limits = self.variables.state, region.problem.loop, self._system.widest_limits
        yield theirs.function(state) - region.levels.c2
        first_waiting, inputs = (
            state.size - len(self._system.constants) - len(self._system.waiting_names),
            len(limits.low),
        )
        for index in np.setdiff1d(np.arange(state.size - len(self._system.constants)), self._system.angles):
            low, high = theirs.domain.low[index], theirs.domain.high[index]
            place = (index - first_waiting) % inputs if index >= first_waiting else None
            if place is None or low > limits.low[place]:
                yield low - state[index]
            if place is None or high < limits.high[place]:
                yield state[index] - high


def _all_at_most_zero(terms: Iterator[Node]) -> Predicate:
    excess = concat(terms)
    return Predicate(excess, (False,) * excess.size)


def _anywhere_in(block: Block) -> Node | None:
    low, high = block.ranges.low, block.ranges.high
    return (constant(high) - low) * any_share(len(block)) + low if block else None
