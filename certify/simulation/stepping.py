"""Follows a loop step by step: in discrete time, or with a period, a delay, noise, uncertain parameters or float32."""

import math
from collections import deque
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

import adapters
from certify.simulation.sampling import linear_parts, rate_of
from certify.systems.system import System
from solvers.evaluate import Evaluator
from solvers.graph import Array, Graph

Cost = Callable[[Array, Array], Array]  # of states and inputs
MOST_STEPS = 20_000
_ESCAPE = 1e3  # times the domain's half-width


def is_stepped(system: System) -> bool:
    deploy = system.deploy
    return any((system.discrete, system.uncertain, deploy.period, deploy.precision, deploy.noise is not None))


class Stepper:
    """Each start gets its own constant parameters, and fresh errors at each sample, unless a scenario fixes them.

    The period and the delay are the longest that the system allows. With no period, control is nearly continuous.
    """

    def __init__(self, system: System, law: Graph | None, scenario: Mapping[str, Any] | None = None) -> None:
        self._system, self._scenario, self._random = system, scenario, np.random.default_rng(0)
        self._field = Evaluator([(system.uncertain or system).dynamics.output])
        self._law = None if law is None else _runnable(law, single=system.deploy.precision is not None)
        plant, feedback = linear_parts(system, law)
        self.period = 1.0 if system.discrete else system.deploy.period or 0.2 / rate_of(plant, feedback)
        self._longest_stride = 0.25 / rate_of(plant, 0 * plant)

    def run(self, starts: Array, steps: int, cost: Cost) -> tuple[Array, Array, Array]:
        """States, inputs and the cost so far at each of steps + 1 samples. NaN once a trajectory escapes."""
        system, x, spent = self._system, starts.copy(), np.zeros(len(starts))
        whole, part = divmod(system.deploy.delay, self.period)
        parameters, half = self._parameters(len(x)), (system.domain.high - system.domain.low) / 2
        pending: deque[Array] = deque(maxlen=int(whole) + 2)  # the oldest still acts, and the next takes over
        rows = []
        with np.errstate(all="ignore"):
            for _ in range(steps + 1):
                pending.extend([self._command(x)] * (1 if pending else int(whole) + 2))
                rows.append((x, pending[0] if part else pending[1], spent))
                for u, span in ((pending[0], part), (pending[1], self.period - part)):
                    x, spent = self._advance(x, u, parameters, span, spent, cost) if span else (x, spent)
                lost = ~(np.abs((x - system.state_at_rest) / half).max(axis=1) < _ESCAPE)
                x, spent = np.where(lost[:, None], np.nan, x), np.where(lost, np.nan, spent)
        states, inputs, costs = map(np.array, zip(*rows, strict=True))
        return states, inputs, costs

    def _advance(
        self, x: Array, u: Array, parameters: Array, span: float, spent: Array, cost: Cost
    ) -> tuple[Array, Array]:
        def field(at: Array) -> Array:
            return self._field(np.hstack([at, u, parameters]))[0]

        if self._system.discrete:
            return field(x), spent + cost(x, u)
        strides = min(math.ceil(span / self._longest_stride), 64)
        for h in [span / strides] * strides:
            first = field(x)
            second = field(middle := x + h / 2 * first)
            third = field(x + h / 2 * second)
            x, spent = x + h / 6 * (first + 2 * (second + third) + field(x + h * third)), spent + h * cost(middle, u)
        return x, spent

    def _command(self, x: Array) -> Array:
        system, noise = self._system, self._system.deploy.noise
        if self._law is None:
            return np.tile(system.input_at_rest, (len(x), 1))
        if self._scenario is not None:
            x = x + [self._scenario.get("noise", {}).get(state, 0.0) for state in system.states]
        elif noise is not None:
            x = x + self._random.uniform(-noise, noise, x.shape)
        return np.clip(self._law(x), system.limits.low, system.limits.high)

    def _parameters(self, count: int) -> Array:
        if (uncertain := self._system.uncertain) is None:
            return np.zeros((count, 0))
        if self._scenario is None:
            return self._random.uniform(uncertain.ranges.low, uncertain.ranges.high, (count, len(uncertain.names)))
        given = self._scenario.get("parameters")
        return np.tile([*given.values()] if given else uncertain.nominal, (count, 1))


def _runnable(law: Graph, single: bool) -> Callable[[Array], Array]:
    if not single:
        evaluate = Evaluator([law.output])
        return lambda seen: evaluate(seen)[0]
    import onnxruntime  # slow to import

    session = onnxruntime.InferenceSession(adapters.to_onnx(law, single=True).SerializeToString())
    return lambda seen: np.asarray(session.run(None, {"x": seen.astype(np.float32)})[0], dtype=np.float64)
