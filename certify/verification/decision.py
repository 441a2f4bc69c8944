"""Decides the conditions of the region, lowering chosen levels and widening a tube until they are settled."""

import math
from dataclasses import dataclass, replace

import numpy as np

from certify.loop.hold import Hold
from certify.specification.base import Condition, Setting
from certify.specification.conditions import specify
from certify.specification.problem import Problem
from certify.verification.holds import HoldChooser, proofs_of
from certify.verification.levels import Chooser, has_many_states, with_margin
from certify.verification.options import Options
from certify.verification.outcome import Finding, Ruling, Verification
from certify.verification.rulings import GRACE_SECONDS, Judge, not_tried, search
from certify.verification.scenarios import confirm_on_clock, search_scenarios
from certify.verification.tubes import TubeFitter
from solvers.claim import Answer, Box, Budget, Claim
from solvers.graph import Array
from solvers.structure import steps_in
from solvers.taylor.enclosure import intervals

TOO_CLOSE = "it holds or fails by less than the rounding error of evaluating it"
_TOO_LONG = (
    "the flow between samples was not enclosed tightly enough. A shorter period or delay, or a larger --eps, may do. "
    "If the samples are evenly spaced, --clock with --delay-samples proves far more"
)
_TOO_ROUGH = "the flow over one hold was not enclosed tightly enough. A lower --c2 or a larger --eps may do"


@dataclass(frozen=True, eq=False)
class _Part:
    """One claim of one condition."""

    condition: Condition
    index: int

    @property
    def claim(self) -> Claim:
        return self.condition.claims[self.index]

    @property
    def needs_enclosure(self) -> bool:
        return self.condition.refutes and self.condition.rests_on_tube(self.claim)


class _Again(Exception):
    """A level was lowered or the tube was widened, so the claims must be stated afresh."""


class Decision:
    def __init__(self, problem: Problem, options: Options, judge: Judge, budget: Budget) -> None:
        self._problem, self._options, self._judge, self._budget = problem, options, judge, budget
        self._by_matrices = has_many_states(problem.loop) and judge.is_prompt
        self._chooser = Chooser(problem.loop, options, budget, by_matrices=self._by_matrices)
        clocked = self._chooser.setting().clocked
        self._fitter = (HoldChooser if clocked else TubeFitter)(problem.loop)
        self._unenclosed = _TOO_ROUGH if clocked else _TOO_LONG

    def run(self, prove: bool = True, confirm: bool = True) -> Verification:
        """Without `prove` it only searches, so what is not refuted is unknown. A clock's witnesses need `confirm`."""
        if prove and self._by_matrices and self._options.c2 == "max":
            self._chooser.limit_by_proof(self._holds_promptly)
        while True:
            try:
                return self._attempt(self._chooser.setting(), prove, confirm)
            except _Again:
                continue

    def _holds_promptly(self, setting: Setting, budget: Budget) -> bool:
        """Of the conditions that limit c2. The boundary is left out, since c2 is already below V there."""
        limiting = [one for one in specify(setting) if one.limits == "c2" and one.name != "boundary"]
        return all(self._judge.proves_promptly(claim, budget) for one in limiting for claim in one.claims)

    def _attempt(self, setting: Setting, prove: bool, confirm: bool) -> Verification:
        specification, rulings, levels = specify(setting), dict[str, Ruling](), setting.levels
        if not math.isnan(levels.c1 + levels.c2):
            # Every cheap search comes before any proof, so that a slow condition cannot starve a false one.
            rulings = self._search([one for one in specification if not one.corollary], prove and self._by_matrices)
            if prove and setting.sampled and not rulings and not self._budget.spent:
                specification = specify(setting := replace(setting, tube=self._fitter.fit(setting)))
            rulings = self._prove([one for one in specification if not one.corollary], rulings) if prove else rulings
            rulings = self._confirmed(specification, rulings) if confirm and setting.clocked else rulings
        untried = not_tried(self._budget)
        findings = {
            one.name: Finding(one, tuple(rulings.get(claim.name, untried) for claim in one.claims))
            for one in specification
            if one.required
        }
        if not setting.sampled:
            levels = with_margin(levels, findings["decrease"].ruling.answer.margin)
        return Verification(self._problem, self._options, setting, levels, findings, 0.0)

    def _search(self, conditions: list[Condition], proof_first: bool) -> dict[str, Ruling]:
        """With many states a matrix is quicker than a search, so what it proves is not searched."""
        found: dict[str, Ruling] = {}
        for part in _parts(conditions):
            brief = self._budget.at_most(self._budget.seconds_left / 2)
            if proof_first and not found and self._judge.proves_promptly(part.claim, brief):
                continue
            if part.needs_enclosure:
                ruling = search_scenarios(part.condition, part.index, self._budget)
            else:
                suspect = self._chooser.suspect(part.claim)
                ruling = search(part.claim, suspect, self._budget) if part.condition.refutes else None
            if ruling is not None:
                found[part.claim.name] = self._after_failure(part, ruling)
        return found

    def _confirmed(self, conditions: list[Condition], rulings: dict[str, Ruling]) -> dict[str, Ruling]:
        """One refutation of each condition is enough."""
        refuted = set[str]()
        for part in _parts([one for one in conditions if not one.corollary]):
            ruling = rulings.get(part.claim.name)
            if ruling and ruling.solver == "search" and ruling.answer.stuck and part.condition.name not in refuted:
                ruling = rulings[part.claim.name] = confirm_on_clock(part.condition, part.index, ruling, self._budget)
                refuted |= {part.condition.name} if ruling.answer.status == "refuted" else set()
        return rulings

    def _prove(self, conditions: list[Condition], found: dict[str, Ruling]) -> dict[str, Ruling]:
        rulings, budget = dict[str, Ruling](), self._budget
        if conditions[0].setting.sampled and conditions[0].setting.tube is None and not (found or budget.spent):
            rulings["enclosure"] = Ruling(Answer("unknown", reason=self._unenclosed), "taylor")
        lemmas = [claim.name for one in conditions if not one.refutes for claim in one.claims]
        for part in sorted(_parts(conditions), key=lambda one: (one.claim.name not in found, one.needs_enclosure)):
            name = part.claim.name
            enclosed = all(lemma in rulings and rulings[lemma].answer.status == "verified" for lemma in lemmas)
            if name in found:
                rulings[name] = (
                    found[name] if part.needs_enclosure else self._judge.decide(part.claim, budget, found[name])
                )
            elif (part.needs_enclosure and not enclosed) or (
                not part.condition.refutes and part.condition.setting.tube is None
            ):
                continue
            else:
                rulings[name] = self._counted(
                    part, self._judge.decide(part.claim, budget, memory=self._memory(part)), budget
                )
                if not any(one.disagreement for one in rulings.values()):
                    rulings[name] = self._after_failure(part, rulings[name])
            if (
                name in found
                or rulings[name].answer.status == "refuted"
                or (part.needs_enclosure and rulings[name].answer.stuck)
            ):
                budget = budget.at_most(GRACE_SECONDS)
        return rulings

    def _memory(self, part: _Part) -> dict[str, Ruling] | None:
        """The bound on the error of a hold does not depend on V, so its proof serves every V that a search tries."""
        hold, options = part.condition.setting.tube, self._options
        if part.condition.refutes or not isinstance(hold, Hold):
            return None
        return proofs_of(hold, (options.solver, options.cross_check, options.certificate is None))

    def _counted(self, part: _Part, ruling: Ruling, budget: Budget) -> Ruling:
        """A point that breaks a claim about a tube refutes nothing by itself."""
        answer, points = ruling.answer, _failing(ruling.answer)
        if not len(points) or (part.condition.refutes and not part.needs_enclosure):
            return ruling
        if part.needs_enclosure:
            tube = part.condition.setting.tube
            curve = replace(tube, weights=None) if isinstance(tube, Hold) else None
            tubeless = type(part.condition)(replace(part.condition.setting, tube=curve))
            if (confirmed := search_scenarios(tubeless, part.index, budget, points)) is not None:
                return confirmed
        if budget.spent and answer.witness is None:
            return ruling
        stuck = tuple(Box(point, point) for point in points)
        return replace(
            ruling, answer=Answer("unknown", None, self._unenclosed, answer.share, answer.boxes, stuck=stuck)
        )

    def _after_failure(self, part: _Part, ruling: Ruling) -> Ruling:
        """Raises _Again if another choice may do better."""
        condition, answer, points = part.condition, ruling.answer, _failing(ruling.answer)
        if not len(points) or (self._budget.spent and answer.witness is None):
            return ruling
        if not condition.refutes:
            if condition.setting.tube is not None and self._fitter.widen(part.index, points[0]):
                raise _Again
        elif (
            part.needs_enclosure
            and ruling.solver != "search"
            and answer.witness is None
            and self._fitter.narrow(condition.setting)
        ) or self._chooser.retreat(condition, part.claim, points, confirmed=answer.witness is not None):
            raise _Again
        if self._budget.spent and condition.limits == "c2" and self._options.c2 == "max":
            # A witness at one level does not settle whether a lower one verifies.
            return replace(ruling, answer=Answer("unknown", reason="time ran out in the search for the largest c2"))
        if answer.reason.startswith("precision") and _lost_in_rounding(part.claim, points[0]):
            return replace(ruling, answer=replace(answer, reason=TOO_CLOSE))
        return ruling


def _parts(conditions: list[Condition]) -> list[_Part]:
    ordered = sorted(conditions, key=lambda one: one.effort)
    return [_Part(one, index) for one in ordered for index in range(len(one.claims))]


def _lost_in_rounding(claim: Claim, point: Array) -> bool:
    """Whether an alternative is too close to call at this point, with no kink or jump nearby to blame."""
    switches = [step.args[0] for node in claim.nodes() for step in steps_in(node)]
    near = 1e-9 * (np.abs(point) + claim.regions[0].high - claim.regions[0].low)
    if any(
        ((low <= 0) & (high >= 0)).any()
        for low, high in intervals(switches, claim.input)((point - near)[None], (point + near)[None])
    ):
        return False
    terms = intervals([one.term for one in claim.alternatives], claim.input)(point[None], point[None])
    pairs = zip(claim.alternatives, terms, strict=True)
    return any(abs((low + high).item() / 2 - one.bound) <= 1e4 * (high - low).item() for one, (low, high) in pairs)


def _failing(answer: Answer) -> Array:
    """The witness, or else where the proof is stuck."""
    return np.array(
        [box.low / 2 + box.high / 2 for box in answer.stuck] if answer.witness is None else [answer.witness]
    )
