"""What is wrong at a witness, and what to try. A condition with no words of its own here is only located."""

import numpy as np

from certify.simulation.trajectories import offsets_from_rest
from certify.specification.ball import Inner, Nonempty
from certify.specification.base import Condition
from certify.specification.boundary import Boundary, ClockBoundary, InwardBoundary, StepBoundary
from certify.specification.decrease import Decrease, SampledDecrease
from certify.specification.gap import Gap
from certify.specification.memory import MemoryRange
from certify.specification.safe import Safe
from certify.specification.setpoints import SetpointStep
from certify.specification.starts import Contains
from certify.verification.outcome import Finding
from certify.verification.subject import unsafe_rest
from solvers.evaluate import Evaluator
from solvers.graph import Array, Node

# By condition: what leaves its proof more room, where that is not a lower c2.
EASIER = {
    "decrease": "Raise --eps and --c1, or lower --c2.",
    "inner": "Lower --c1, or raise --eps.",
    "nonempty": "Raise --c1, and --eps with it.",
    "contains": "Give a smaller box.",
    "start": "Narrow [start].",
    "step": "Give a smaller --step, or a lower --c1.",
}


def explanation(finding: Finding) -> str:
    """For a refuted condition."""
    condition, index, witness = finding.condition, finding.index, finding.ruling.answer.witness
    state, n = finding.state, len(condition.system.states)
    assert witness is not None and state is not None
    loop, system, levels, motion = condition.loop, condition.system, condition.levels, condition.setting.motion
    place, value = finding.located(witness), _at(loop.value, state)
    axis = system.faced[index % len(system.faced)] if system.faced else 0  # that a claim of `boundary` is about
    match condition:
        case SampledDecrease():
            trend = "is not falling fast enough" if levels.mu else "still rises"
            return (
                f"{place}. By the end of that hold V = {_at(motion.value, witness):.6g}, and it {trend}. Sample "
                "faster; `certify margins` finds the periods that verify, and `certify grow` trains for a period."
            )
        case Decrease():
            change, rate = "V(x+) - V(x)" if condition.setting.stepped else "dV/dt", _at(motion.rate, witness)
            needed = f"at most {-levels.mu:g}" if levels.mu else "negative"
            return f"{place} and {change} = {rate:.6g}, which must be {needed}. {_for_decrease(condition, value, rate)}"
        case InwardBoundary():
            return (
                f"{place}, not above c2, and on the boundary d({system.states[axis]})/dt = "
                f"{_at(motion.flow[axis], witness):.6g} does not point inward. Lower --c2 below that value, or leave "
                "it out to have the largest that fits."
            )
        case StepBoundary() if index >= len(system.faced) * len(condition.setting.instants):
            return f"{place}, not above c2, and the command is larger than any that was sampled. Give [limits]."
        case ClockBoundary():
            name, now = system.states[axis], condition.setting.instants[index // len(system.faced)]
            return (
                f"{place}, not above c2, and by then {name} = {_at(now.state[axis], witness):.6g}, outside the "
                "domain. Lower --c2 below that value, leave it out to have the largest that fits, or widen [domain]."
            )
        case MemoryRange() if system.memory is not None:
            count = len(system.memory.names)
            verb = "leaves" if index < 2 * count else "starts outside"
            return (
                f"{place}, not above c2, and the memory {system.memory.names[index // 2 % count]} {verb} its range. "
                "Widen the range, or lower --c2. A memory that is clipped needs a range a little wider than its clip."
            )
        case Gap() if index == 2:
            return f"{place}, and the cost q is negative there. Make it zero at rest, and positive elsewhere."
        case Gap():
            fault = "another input lowers V cheaply" if index else "V falls too slowly for what the controller pays"
            return (
                f"{place}, and {fault}. The region is proved, but this V does not show so small a gap. `--gap min` "
                "finds the smallest that it does, and `certify retrain --gap` trains it further."
            )
        case SetpointStep():
            return f"{place}, within c1, and after the step V is above c2. Give a smaller --step, or a lower --c1."
        case Nonempty() if not loop.closed.plain:
            fault = "is outside the domain" if index else "is not in the region"
            return f"{place}, and the start at the equilibrium {fault}. Raise --c2, or narrow the constants."
        case Inner() if condition.setting.clocked:
            return (
                f"{place}, not above c1, and by then the state is outside the ball. Lower --c1 below that value, leave "
                "it out to have the largest that fits, or raise --eps."
            )
        case StepBoundary() if motion.successor is not None:
            return (
                f"{place}, not above c2, and the next state has {system.states[axis]} = "
                f"{_at(motion.successor[axis], witness):.6g}, outside the domain. Lower --c2, try --c2 max, or widen "
                "[domain]."
            )
        case Boundary() | Inner() if value <= (at_rest := _at(loop.value, loop.equilibrium)):
            return (
                f"{place}, no higher than V = {at_rest:.6g} at the equilibrium, so no choice of levels can work. Check "
                "the sign of V (a critic trained on rewards has the opposite one) and [equilibrium], or retrain V."
            )
        case Boundary():
            flags = "--c1 and --c2" if value <= levels.c1 or condition.setting.request.c2 is None else "--c2"
            return (
                f"{place}, not above c2, so the region reaches the domain's boundary. Lower {flags} below that value, "
                f"or leave out {flags} to have the largest that fits. With --boundary inward, the region may touch "
                "the boundary where the flow points inward."
            )
        case Inner():
            distance = np.linalg.norm(offsets_from_rest(loop.closed, state))
            return (
                f"{place}, not above c1, at a distance of {distance:.3g} from the equilibrium. Lower --c1 below that "
                "value, leave it out to have the largest that fits, or raise --eps."
            )
        case Nonempty():
            return (
                f"{place}, which is above c1, so the equilibrium is outside the inner set. Raise the levels above it, "
                "or leave out --c1 and --c2; check [equilibrium] too."
            )
        case Safe():
            constraint = system.safe[index * len(system.safe) // len(condition.claims)]
            excess = _at(condition.claims[index].alternatives[0].term, witness)
            remedy = unsafe_rest(loop) or (
                "That is inside the inner set. Check [safe], or lower --eps and --c1."
                if value <= levels.c1
                else "Lower --c2 below that value, or leave it out to have the largest that is safe."
            )
            return (
                f"{place}, not above c2, and the constraint `{constraint.name}` ({constraint.text}) is missed by "
                f"{excess:.6g}. {remedy}"
            )
        case Contains() if not system.domain.contains(system.turned_back(state[:n])):
            return f"`{condition.name}` reaches outside the domain, at {system.describe(state[:n])}."
        case Contains():
            return f"{place}, above c2 = {levels.c2}. The controller is certified, but on less than the box."
    return f"{place}."


def _for_decrease(condition: Condition, value: float, rate: float) -> str:
    levels = condition.levels
    if levels.mu and rate < 0:
        return "V does fall there, but more slowly than asked. Lower --mu, or leave it out."
    if condition.setting.request.c2 == "max":
        return "No lower c2 was found that helps. Try a larger --eps and --c1, or retrain the model."
    if value - levels.c1 < 0.05 * (levels.c2 - levels.c1):
        return "That is close to the inner level. Try a larger --eps and --c1, or retrain the model."
    return "Try --c2 max for the largest region that does verify, or retrain the model."


def _at(term: Node, point: Array) -> float:
    return float(Evaluator([term])(point)[0][0, 0])
