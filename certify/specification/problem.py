"""What a check is about: a system and its models, loaded and closed into a loop."""

import os
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

import adapters
from certify.specification.loop import ClosedLoop, close_loop, require_controller, require_value
from certify.systems import load_system
from certify.systems.system import System
from solvers.claim import Box
from solvers.evaluate import evaluate
from solvers.graph import digest


@dataclass(frozen=True, eq=False)
class Problem:
    system: System
    value: adapters.Model
    controller: adapters.Model | None
    loop: ClosedLoop

    @property
    def models(self) -> tuple[adapters.Model, ...]:
        return (self.value,) if self.controller is None else (self.value, self.controller)

    @property
    def files(self) -> list[Path]:
        return [path for model in self.models for path in model.files]

    @property
    def warnings(self) -> tuple[str, ...]:
        return (*self.system.warnings, *(warning for model in self.models for warning in model.warnings))

    def fingerprint(self) -> str:
        """A hash of the mathematics, which file names and comments do not change."""
        loop = self.loop
        places = (loop.domain.low, loop.domain.high, loop.equilibrium)
        return digest([loop.value, loop.rate, loop.flow], *(place.tolist() for place in places))


def load_problem(
    value: Any,
    system: str | os.PathLike[str] | System,
    controller: Any = None,
    output: str | None = None,
    controller_output: str | None = None,
) -> Problem:
    plant = load_system(system)
    model = load_value(value, plant, output)
    policy = None if controller is None else load_controller(controller, plant, controller_output)
    return Problem(plant, model, policy, close_loop(plant, model.graph, policy.graph if policy else None))


def load_value(source: Any, system: System, output: str | None = None) -> adapters.Model:
    model = adapters.load(source, output, inputs=len(system.states), domain=system.domain, continuous=True)
    require_value(system, model.graph, model.name)
    return model


def load_controller(source: Any, system: System, output: str | None = None) -> adapters.Model:
    seen = _observed_range(system)
    model = adapters.load(source, output, inputs=len(seen.low), domain=seen)
    require_controller(system, model.graph, model.name)
    return model


def _observed_range(system: System) -> Box:
    """Roughly what the controller is fed, so that its load is compared with onnxruntime where it matters."""
    if system.policy.observe is None:
        return system.domain
    states = np.random.default_rng(0).uniform(system.domain.low, system.domain.high, (256, len(system.states)))
    seen = np.nan_to_num(evaluate(system.policy.observe, states), posinf=0.0, neginf=0.0)
    return Box(seen.min(axis=0), seen.max(axis=0))
