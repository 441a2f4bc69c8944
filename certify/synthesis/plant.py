"""The plant as the loss sees it: numbers at points, given ∇V and a separate controller's output there."""

import numpy as np

from certify.specification.controller import derived_control, saturate
from certify.specification.plant import plant
from certify.systems.system import System
from solvers.differentiate import gradient, pullback
from solvers.evaluate import Evaluator, evaluate
from solvers.graph import Array, Node, total, variable


class Plant:
    def __init__(self, system: System, separate: bool) -> None:
        self.system = system
        states, inputs = len(system.states), len(system.inputs)
        self.r = system.cost.r if system.cost else np.eye(inputs)
        given = variable(2 * states + inputs)
        x, slope, last = given[:states], given[states : 2 * states], given[2 * states :]
        control = self._control(x, slope, last, separate)
        rate = total(slope * plant(system, x, control))
        self._rate, self._sensitivity = Evaluator([rate]), Evaluator([gradient(rate, given)])
        self._deployed = Evaluator([control])
        flow = plant(system, x, last)
        self._flow, self._push = Evaluator([flow]), Evaluator([pullback(flow, last, slope) if inputs else last])

    def _control(self, x: Node, slope: Node, output: Node, separate: bool) -> Node:
        system = self.system
        if not system.inputs:
            return output
        return saturate(system, output * self.scale + self.offset if separate else derived_control(system, x, slope))

    @property
    def scale(self) -> Array:
        scale = self.system.policy.scale
        return np.ones(len(self.system.inputs)) * (1.0 if scale is None else scale)

    @property
    def offset(self) -> Array:
        offset = self.system.policy.offset
        return np.zeros(len(self.system.inputs)) + (0.0 if offset is None else offset)

    def observed(self, points: Array) -> Array:
        observe = self.system.policy.observe
        return points if observe is None else evaluate(observe, points)

    def control(self, points: Array, slopes: Array, outputs: Array) -> Array:
        return self._deployed(np.hstack([points, slopes, outputs]))[0]

    def rate(self, points: Array, slopes: Array, outputs: Array) -> Array:
        """dV/dt in the closed loop."""
        return self._rate(np.hstack([points, slopes, outputs]))[0][:, 0]

    def sensitivity(self, points: Array, slopes: Array, outputs: Array) -> list[Array]:
        """The derivatives of dV/dt with respect to ∇V and to the controller's output."""
        states = points.shape[1]
        return np.hsplit(self._sensitivity(np.hstack([points, slopes, outputs]))[0], [states, 2 * states])[1:]

    def flow(self, points: Array, inputs: Array) -> Array:
        return self._flow(np.hstack([points, points, inputs]))[0]

    def improved(self, points: Array, slopes: Array, inputs: Array) -> Array:
        """Policy improvement: u* - ½ R⁻¹ gᵀ ∇V within the limits, with g = ∂F/∂u taken at the present inputs."""
        return self.clip(self.system.input_at_rest + self.effort(points, slopes, inputs))

    def effort(self, points: Array, slopes: Array, inputs: Array) -> Array:
        return np.asarray(-0.5 * self._push(np.hstack([points, slopes, inputs]))[0] @ np.linalg.inv(self.r))

    def clip(self, inputs: Array) -> Array:
        return np.clip(inputs, self.system.limits.low, self.system.limits.high)

    def cost(self, offsets: Array, efforts: Array) -> Array:
        """The running cost, by how far the state and the input are from rest. With no [cost], their squared norms."""
        system = self.system
        q = evaluate(system.cost.q, system.state_at_rest + offsets)[:, 0] if system.cost else (offsets**2).sum(axis=1)
        return np.asarray(np.maximum(q, 0) + (efforts @ self.r * efforts).sum(axis=1))
