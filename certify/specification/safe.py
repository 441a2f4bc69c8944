"""That the inequalities of [safe] hold throughout the region."""

from dataclasses import replace

from certify.specification.base import Condition
from certify.specification.exact_range import upper_bound
from certify.specification.plant import bind
from certify.systems.system import Constraint
from solvers.claim import Claim, Inequality, Relation
from solvers.graph import constant, variable, walk


class Safe(Condition):
    name, limits = "safe", "c2"
    statement = "[safe] holds where V <= c2"

    @property
    def applies(self) -> bool:
        return bool(self.system.safe)

    def make_claims(self) -> list[Claim]:
        return [_with_exact_bound(self._claim(constraint)) for constraint in self.system.safe]

    def _claim(self, constraint: Constraint) -> Claim:
        """It holds wherever V ≤ c2, for every input and parameter that can go with that state."""
        loop, motion = self.loop, self.setting.motion
        others = variable(constraint.excess.input.size - loop.x.size)
        excess = bind(constraint.excess, loop.x, others)
        relation: Relation = "<" if constraint.strict else "<="
        if others not in walk([excess]):  # the state stays in the region at every instant, however it is controlled
            alternatives = (Inequality(excess, relation, 0.0), Inequality(loop.value, ">", self.levels.c2))
            return Claim(self.name, loop.x, (loop.domain,), alternatives, loop.equilibrium)
        excess = bind(constraint.excess, motion.state, motion.control, motion.parameters)
        return self.within_region(Inequality(excess, relation, 0.0))


def _with_exact_bound(claim: Claim) -> Claim:
    """A bound that equals a clip holds with no room for rounding. If excess ≤ 0 exactly, it need only be defined."""
    holds, (box,) = claim.alternatives[0], claim.regions
    highest = upper_bound(holds.term, box)
    if highest < 0 or (highest == 0 and not holds.strict):
        return replace(claim, alternatives=(*claim.alternatives, Inequality(constant(0.0), "<", 1.0, (holds.term,))))
    return claim
