"""`train`, and what it returns."""

from __future__ import annotations

import os
import time
from collections.abc import Callable
from dataclasses import dataclass, fields
from importlib import import_module
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike
from threadpoolctl import threadpool_limits

from certify.support.arguments import public, require_choice, require_whole
from certify.systems.system import System
from solvers.differentiate import gradient
from solvers.errors import InputError
from solvers.evaluate import Evaluator, evaluate
from solvers.graph import Array, Graph

if TYPE_CHECKING:
    from certify.training.iteration import Approximator, Iteration
    from certify.training.problem import OptimalControl

METHODS = {"elm": "Elm", "pinn": "Pinn", "sga": "Sga"}
_FRESH_POINTS = 1000
_WORTH_THREADS = 10_000  # collocation points


@dataclass(frozen=True, eq=False, repr=False)
class Trained:
    """A learned value function. `certify.check` takes it as it is."""

    method: str
    system: System
    settings: dict[str, Any]  # with every default filled in
    history: tuple[Iteration, ...]
    residual: float  # of the HJB equation on fresh points, as a share of the running cost
    seconds: float
    warnings: tuple[str, ...]
    _graph: Graph

    def __repr__(self) -> str:
        return f"<{self.method} model of {self.system.name}, residual {self.residual:.2g}>"

    def to_graph(self) -> Graph:
        return self._graph

    def value(self, states: ArrayLike) -> Array:
        """V [count] at states [count, n]."""
        return evaluate(self._graph, states)[:, 0]

    def control(self, states: ArrayLike) -> Array:
        """The inputs [count, k] at states [count, n], within the system's limits."""
        return evaluate(self._law(), states)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write V as ONNX."""
        self._write(self._graph, path, "value")

    def save_controller(self, path: str | os.PathLike[str]) -> None:
        """Write the controller as ONNX: from the state to the input, within the system's limits."""
        self._write(self._law(), path, "controller")

    def _law(self) -> Graph:
        from certify.loop.wiring import control_law

        return control_law(self.system, self._graph, None)

    def _write(self, graph: Graph, path: str | os.PathLike[str], role: str) -> None:
        from certify.training.saving import save_model

        save_model(graph, path, role, self.method, self.system, self.settings)


@public
def train(
    method: str,
    system: System | str | os.PathLike[str],
    *,
    seed: int = 0,
    start: Any = None,
    iterations: int = 20,
    progress: Callable[[Iteration], None] | None = None,
    **options: Any,
) -> Trained:
    """Learn the optimal cost to go of a system by policy iteration, with the method "elm", "pinn" or "sga".

    Args:
        method: "elm" (random features), "pinn" (a trained network) or "sga" (a polynomial).
        system: a built-in's name, the path of a system file, or a `System`.
        seed: the same seed gives the same model.
        start: a stabilising controller, as expressions, a path or a model (default: the system's own, or LQR).
        iterations: the most policy iterations to run.
        progress: called after each iteration.
        **options: settings of the method, such as `width` and `order`, which docs/training.md lists.
    """
    # These load scipy, which `import certify` should not.
    from certify.training.iteration import iterate
    from certify.training.problem import OptimalControl

    require_choice("method", method, METHODS)
    require_whole(0, seed=seed)
    require_whole(1, iterations=iterations)
    if not isinstance(system, System):
        from certify.systems import load_system

        system = load_system(system)
    if system.discrete:
        raise InputError(
            f"{system.name}: policy iteration is for [dynamics], and this plant has [next]. `certify grow` trains a V "
            "and a controller for it."
        )
    if system.memory or system.constants or system.policy.knows:
        raise InputError(
            f"{system.name}: policy iteration is for a controller of the states alone, with no [memory], [constant] or "
            "`knows`. `certify grow` trains a V and a controller for this loop."
        )
    build = _learner(method, options)
    began = time.perf_counter()
    random = np.random.default_rng(seed)
    # On small matrices the thread pools of numpy, scipy and torch only get in each other's way.
    with threadpool_limits(1) as single:
        problem = OptimalControl(system, start)
        learner = build(problem, random)
        if len(learner.points) > _WORTH_THREADS:
            single.restore_original_limits()
        history = iterate(problem, learner, iterations, progress)
        graph = learner.graph()
        residual, warnings = _review(problem, graph, random)
    settings = {"seed": int(seed), "iterations": int(iterations), "start": _describe(start), **learner.settings}
    return Trained(method, system, settings, history, residual, time.perf_counter() - began, warnings, graph)


def _learner(method: str, options: dict[str, Any]) -> Callable[[OptimalControl, np.random.Generator], Approximator]:
    try:
        module = import_module(f"certify.training.{method}")
    except ModuleNotFoundError as error:
        if error.name != "torch":
            raise
        raise InputError(
            'PINN-PI needs PyTorch, which is not installed. Run `pip install ".[torch]"` in the checkout of certify, '
            "or train with elm or sga."
        ) from error
    learner, settings = (getattr(module, METHODS[method] + part) for part in ("Learner", "Options"))
    known = [field.name for field in fields(settings)]
    given = {name: value for name, value in options.items() if value is not None}
    if unknown := sorted(set(given) - set(known)):
        raise InputError(f"{method} has no setting `{unknown[0]}`. Its settings are {', '.join(known)}.")
    return lambda problem, random: learner(problem, settings(**given), random)


def _describe(start: Any) -> str | list[str] | None:
    if isinstance(start, str | os.PathLike):
        return os.fspath(start)
    return list(start) if isinstance(start, list | tuple) else None if start is None else type(start).__name__


def _review(problem: OptimalControl, graph: Graph, random: np.random.Generator) -> tuple[float, tuple[str, ...]]:
    """The residual on points that the fit has not seen, and what is worth a warning."""
    from certify.training.iteration import divergence

    points = problem.uniform(_FRESH_POINTS, random)
    values, gradients = Evaluator([graph.output, gradient(graph.output, graph.input)])(points)
    if (negative := float(np.mean(~(values > 0)))) > 0.25:  # the HJB equation has solutions that destabilise, too
        raise divergence(problem, f"its V is no cost, being negative on {negative:.0%} of the domain")
    samples = problem.at(points)
    residual = samples.residual(gradients)
    warnings = []
    if residual > 0.05:
        warnings.append(f"The residual is {residual:.0%} of the cost. Try a larger model or more iterations.")
    inputs, limits = samples.best_effort(gradients) + problem.system.input_at_rest, problem.system.limits
    if clipped := float(np.mean(((inputs < limits.low) | (inputs > limits.high)).any(axis=1))):
        warnings.append(
            f"Training ignores [limits], and they clip this controller on {clipped:.0%} of the domain. `certify grow` "
            "trains within them."
        )
    return residual, tuple(warnings)
