"""That the inequalities of [safe] hold throughout the region."""

from certify.specification.base import Condition
from certify.specification.plant import bind
from certify.systems.system import Constraint
from solvers.claim import Claim, Inequality, Relation
from solvers.graph import variable, walk


class Safe(Condition):
    name, limits = "safe", "c2"
    statement = "[safe] holds where V <= c2"

    @property
    def applies(self) -> bool:
        return bool(self.system.safe)

    def make_claims(self) -> list[Claim]:
        return [self._claim(constraint) for constraint in self.system.safe]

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
