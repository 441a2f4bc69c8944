"""A recurrent model as a controller with memory: its hidden state joins the system's own, and starts at zero."""

from dataclasses import replace

import numpy as np

from certify.systems.system import Memory, System
from solvers.claim import Box
from solvers.evaluate import evaluate
from solvers.graph import Graph, Node, concat, constant, variable


def with_hidden_state(system: System, model: Graph, size: int, seen: Box) -> System:
    """`model` maps an observation and then the hidden state to its command and then the next hidden state.

    `seen` is roughly where the observations lie.
    """
    n, old, policy = len(system.states), system.memory, system.policy
    kept, count = n + (len(old.names) if old else 0), len(system.readings) + size

    def earlier(given: Node) -> Node:
        """The readings, and anything after them, without the hidden state."""
        return given[np.r_[:kept, kept + size : given.size]]

    def observation(given: Node) -> Node:
        plain = earlier(given[:count])
        return concat([policy.observe(plain) if policy.observe else plain, given[kept : kept + size]])

    readings, both = variable(count), variable(count + len(system.inputs))
    first = old.start.input if old else variable(n + len(policy.knows))
    names, reach = tuple(f"hidden[{index}]" for index in range(size)), _reach(model, size, seen)
    memory = Memory(
        (*(old.names if old else ()), *names),
        Box(np.append(old.ranges.low if old else [], -reach), np.append(old.ranges.high if old else [], reach)),
        Graph(both, concat([*([old.next(earlier(both))] if old else []), model(observation(both))[-size:]])),
        Graph(first, concat([*([old.start.output] if old else []), constant(np.zeros(size))])),
    )
    policy = replace(policy, observe=Graph(readings, observation(readings)), law=None)
    return replace(system, memory=memory, policy=policy, hidden=size)


def _reach(model: Graph, size: int, seen: Box) -> np.ndarray:
    """A range for the hidden state. Nothing rests on this estimate: a check proves that the memory keeps to it."""
    observations = np.random.default_rng(0).uniform(seen.low, seen.high, (32, len(seen.low)))
    hidden, most = np.zeros((len(observations), size)), np.ones(size)
    for _ in range(16):
        hidden = np.clip(np.nan_to_num(evaluate(model, np.hstack([observations, hidden]))[:, -size:]), -1e6, 1e6)
        most = np.maximum(most, np.abs(hidden).max(axis=0))
    return np.array([float(f"{1.1 * one:.2g}") for one in most])
