"""What is wrong at a witness, and what to try. A condition with no words of its own here is only located."""

import numpy as np

from certify.specification.ball import Inner, Nonempty
from certify.specification.base import Condition
from certify.specification.boundary import Boundary, InwardBoundary, StepBoundary
from certify.specification.contains import Contains
from certify.specification.decrease import Decrease, SampledDecrease
from certify.specification.safe import Safe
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
}


def explanation(finding: Finding) -> str:
    """For a refuted condition."""
    condition, index, witness = finding.condition, finding.index, finding.ruling.answer.witness
    assert witness is not None
    loop, system, levels, motion = condition.loop, condition.system, condition.levels, condition.setting.motion
    place, value = _place(condition, witness), _at(loop.value, witness[: loop.x.size])
    match condition:
        case SampledDecrease():
            trend = "is not falling fast enough" if levels.mu else "still rises"
            return (
                f"{place}. By the end of that hold V = {_at(motion.value, witness):.6g}, and it {trend}. Sample "
                "faster; `certify margins` finds the periods that verify, and `certify grow` trains for a period."
            )
        case Decrease():
            change, rate = "V(x+) - V(x)" if system.discrete else "dV/dt", _at(motion.rate, witness)
            needed = f"at most {-levels.mu:g}" if levels.mu else "negative"
            return f"{place} and {change} = {rate:.6g}, which must be {needed}. {_for_decrease(condition, value, rate)}"
        case InwardBoundary():
            return (
                f"{place}, not above c2, and on the boundary d({system.states[index]})/dt = "
                f"{_at(motion.flow[index], witness):.6g} does not point inward. Lower --c2 below that value, or leave "
                "it out to have the largest that fits."
            )
        case StepBoundary() if motion.successor is not None:
            return (
                f"{place}, not above c2, and the next state has {system.states[index]} = "
                f"{_at(motion.successor[index], witness):.6g}, outside the domain. Lower --c2, try --c2 max, or widen "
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
            return (
                f"{place}, not above c1, at a distance of {np.linalg.norm(witness - loop.equilibrium):.3g} from the "
                "equilibrium. Lower --c1 below that value, leave it out to have the largest that fits, or raise --eps."
            )
        case Nonempty():
            return (
                f"{place}, which is above c1, so the equilibrium is outside the inner set. Raise the levels above it, "
                "or leave out --c1 and --c2; check [equilibrium] too."
            )
        case Safe():
            constraint, excess = system.safe[index], _at(condition.claims[index].alternatives[0].term, witness)
            remedy = unsafe_rest(loop) or (
                "That is inside the inner set. Check [safe], or lower --eps and --c1."
                if value <= levels.c1
                else "Lower --c2 below that value, or leave it out to have the largest that is safe."
            )
            return (
                f"{place}, not above c2, and the constraint `{constraint.name}` ({constraint.text}) is missed by "
                f"{excess:.6g}. {remedy}"
            )
        case Contains() if not loop.domain.contains(witness):
            return f"`contains` reaches outside the domain, at {system.describe(witness)}."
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


def _place(condition: Condition, witness: Array) -> str:
    state, scenario, parts = witness[: condition.loop.x.size], condition.scenario(witness), []
    for block, values in scenario.items():
        lead = {"parameters": "with", "noise": "with the errors", "time": "after a hold of"}[block]
        listed = [f"{k} = {v:.6g}" for k, v in values.items()] if isinstance(values, dict) else [f"{values:.6g} s"]
        parts.append(f", {lead} {', '.join(listed)}")
    there, value = "at that sample" if "time" in scenario else "there", _at(condition.loop.value, state)
    return f"`{condition.name}` fails at {condition.system.describe(state)}{''.join(parts)}: {there} V = {value:.6g}"


def _at(term: Node, point: Array) -> float:
    return float(Evaluator([term])(point)[0][0, 0])
