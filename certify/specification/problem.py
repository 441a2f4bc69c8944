"""What a check is about: a system and its models, loaded and closed into a loop."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

import adapters
from certify.loop.recurrent import with_hidden_state
from certify.loop.wiring import require_controller, require_value
from certify.specification.loop import LyapunovLoop, close_loop
from certify.systems import load_system, parse_law, parse_value, with_deployment
from certify.systems.system import Deployment, System
from solvers.claim import Box, Budget
from solvers.errors import InputError
from solvers.evaluate import evaluate
from solvers.graph import Graph, digest, substitute, variable


@dataclass(frozen=True, eq=False)
class Problem:
    system: System
    value: adapters.LoadedModel
    controller: adapters.LoadedModel | None
    loop: LyapunovLoop

    @property
    def models(self) -> tuple[adapters.LoadedModel, ...]:
        return (self.value,) if self.controller is None else (self.value, self.controller)

    @property
    def files(self) -> list[Path]:
        return [path for model in (*self.models, *self.system.models) for path in model.files]

    @property
    def warnings(self) -> tuple[str, ...]:
        left = f"{self.system.name}: [require] is not proved here. `certify reach` proves it."
        own = (*self.system.warnings, *([left] if self.system.requirements else []))
        return (*own, *(warning for model in self.models for warning in model.warnings))

    @property
    def imperfections(self) -> list[str]:
        """How the loop that is proved differs from the ideal one."""
        deploy = self.system.deploy if self.loop.command is not None else Deployment()
        present = {
            "uncertain parameters": bool(self.loop.closed.plant.varying),
            "constants": bool(self.system.constants),
            "noise": deploy.noise is not None and bool(deploy.noise.any()),
            "sampling": deploy.period is not None,
            "rounding": deploy.precision is not None,
        }
        return [name for name, there in present.items() if there]

    def fingerprint(self) -> str:
        """A hash of the mathematics, which file names and comments do not change."""
        loop = self.loop
        places = (loop.domain.low, loop.domain.high, loop.equilibrium)
        extras: list[object] = [place.tolist() for place in places]
        if self.imperfections or self.system.safe:
            extras += [self.system.text, self.system.deploy]
        if loop.closed.timing.stepped and (loop.closed.timing.sampled or not loop.closed.plain):
            # The curve that follows a hold is a choice of the search, and no part of the mathematics.
            sample, deploy = loop.closed.sample(loop.x), self.system.deploy
            extras += [self.system.text, deploy, deploy.clock, deploy.delay_samples]
            return digest(
                [loop.value, *filter(None, [sample.command]), *sample.kept, self.system.dynamics.output], *extras
            )
        return digest(substitute([loop.value, loop.rate, loop.flow], loop.originals), *extras)


def load_problem(
    value: Any,
    system: str | os.PathLike[str] | System,
    controller: Any = None,
    output: str | None = None,
    controller_output: str | None = None,
    budget: Budget | None = None,
) -> Problem:
    """Raises TimeoutError if the budget is spent before the models are read."""
    plant = with_deployment(load_system(system))
    policy = None
    if controller is not None:
        plant, policy = load_policy(controller, plant, controller_output, budget)
    model = load_value(value, plant, output, budget)
    return Problem(plant, model, policy, close_loop(plant, model.graph, policy.graph if policy else None))


def load_value(
    source: Any, system: System, output: str | None = None, budget: Budget | None = None
) -> adapters.LoadedModel:
    """A V that does not take the states may take the policy's observation."""
    states, observe, domain = len(system.loop_states), system.policy.observe, _ranges(system, system.loop_states)
    model = adapters.load(source, output, inputs=states, domain=domain, budget=budget, continuous=True)
    observed = observe is not None and system.readings == system.loop_states
    if observe is not None and observed and states != model.graph.input.size == observe.output.size:
        x = variable(states)
        model = replace(model, graph=Graph(x, model.graph(observe(x))))
    require_value(system, model.graph, model.name)
    return model


def load_controller(
    source: Any, system: System, output: str | None = None, budget: Budget | None = None
) -> adapters.LoadedModel:
    seen = _observed_range(system)
    model = adapters.load(source, output, inputs=len(seen.low), domain=seen, budget=budget)
    require_controller(system, model.graph, model.name)
    return model


def load_policy(
    source: Any, system: System, output: str | None = None, budget: Budget | None = None
) -> tuple[System, adapters.LoadedModel]:
    """Like `load_controller`, but the model may be recurrent. Its hidden state is then memory of the system."""
    whole = _observed_range(system)
    count = len(whole.low) - system.hidden
    model = adapters.load(source, output, inputs=len(whole.low), domain=whole, budget=budget, observed=count)
    if (size := model.memory) and not system.hidden:
        if not system.discrete and system.deploy.clock is None:
            raise InputError(
                f"{model.name}: it is recurrent, so it needs its rate. Give --clock, or `clock` under [deploy]."
            )
        system = with_hidden_state(system, model.graph, size, whole)
    if size:
        model = replace(model, graph=Graph(model.graph.input, model.graph.output[:-size]), memory=0)
    require_controller(system, model.graph, model.name)
    if model.metadata.get("agent's actions") == "Box" and system.policy.scale is not None:
        twice = "it scales its own action, and [policy] scales that again. Keep `scale` only if its environment did."
        model = replace(model, warnings=(*model.warnings, f"{model.name}: {twice}"))
    return system, model


def _observed_range(system: System) -> Box:
    """Roughly what the controller is fed, so that its load is compared with onnxruntime where it matters."""
    ranges = _ranges(system, system.readings)
    if system.policy.observe is None:
        return ranges
    states = np.random.default_rng(0).uniform(ranges.low, ranges.high, (256, len(ranges.low)))
    seen = np.nan_to_num(evaluate(system.policy.observe, states), posinf=0.0, neginf=0.0)
    return Box(seen.min(axis=0), seen.max(axis=0))


def _ranges(system: System, names: tuple[str, ...]) -> Box:
    """Roughly where these variables lie. A waiting command with no limits is taken to be near u*."""
    count, limits, rest = system.deploy.delay_samples, system.limits, system.input_at_rest
    pairs = ((limits.low, rest - 1 - np.abs(rest)), (limits.high, rest + 1 + np.abs(rest)))
    waiting = Box(*(np.tile(np.where(np.isfinite(limit), limit, near), count) for limit, near in pairs))
    boxes = [(system.states, system.domain), (system.waiting_names, waiting)]
    boxes += [(one.names, one.ranges) for one in (system.memory, system.uncertain) if one is not None]
    ends = {name: (value, value) for name, value in system.parameters.items()}
    ends |= {name: (box.low[index], box.high[index]) for listed, box in boxes for index, name in enumerate(listed)}
    return Box(*np.array([ends[name] for name in names]).T)


def written_value(system: System, formula: str) -> adapters.LoadedModel:
    with _about("--lyapunov"):
        return adapters.LoadedModel(parse_value(formula, system), f"V = {formula}")


def with_law(system: System, law: str) -> System:
    formulas = [formula for formula in law.split(";") if formula.strip()]
    if len(formulas) != len(system.inputs):
        raise InputError(
            f"--law has {len(formulas)} formula{'s' * (len(formulas) != 1)}, and {system.name} has "
            f"{len(system.inputs)} input{'s' * (len(system.inputs) != 1)}. Give one for each, separated by semicolons."
        )
    with _about("--law"):
        return replace(system, policy=replace(system.policy, law=parse_law(formulas, system)))


@contextmanager
def _about(flag: str) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise InputError(f"{flag}: {error}") from None
