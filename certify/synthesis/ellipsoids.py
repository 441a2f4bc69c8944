"""With many states nothing is trained, since only matrices can prove it: V is the best of a few quadratics."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from certify.synthesis.task import Models, Task
from certify.systems.linear import lyapunov
from solvers.graph import Array, Graph


def quadratics(task: Task, controller: Graph | None) -> Iterator[Graph]:
    """The cost to go first. The others solve Lyapunov's equation for a round weight, and for each one's own form."""
    yield task.quadratic
    loop = task.close(Models(task.quadratic, controller))
    if not task.plain or not task.decays:
        return
    stepped, scale = loop.timing.stepped, task.scale
    change = loop.linearise(task.centre, 1e-4 * scale) * scale / scale[:, None]
    identity, seen = np.eye(len(change)), [task.form * np.outer(scale, scale)]
    weight: Array | None = identity
    for _ in range(2):
        if weight is None or (weight := lyapunov(change + stepped * identity, weight, stepped)) is None:
            return
        if all(np.linalg.cond(np.linalg.solve(one, weight)) > 1.05 for one in seen):
            seen.append(weight)
            yield replace(task, form=weight / np.outer(scale, scale)).quadratic
