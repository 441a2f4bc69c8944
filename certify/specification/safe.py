"""That the inequalities of [safe] hold throughout the region."""

from collections.abc import Iterator

from certify.specification.base import Condition, by_piece, with_exact_bound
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
        claims = (claim for constraint in self.system.safe for claim in self._claims(constraint))
        exact = [with_exact_bound(claim, claim.alternatives[0]) for claim in claims]
        return [by_piece(one, len(self.setting.hold.depths)) for one in exact] if self.setting.clocked else exact

    def _claims(self, constraint: Constraint) -> Iterator[Claim]:
        """It holds wherever V ≤ c2, for every input and parameter that can go with that state."""
        loop, x = self.loop, self.loop.closed.parts(self.loop.x)[0]
        sizes = (len(self.system.inputs), len(loop.closed.plant.parameters))
        u, parameters = (variable(size) if size else None for size in sizes)
        excess = loop.closed.plant.excess(constraint, x, u, parameters)
        relation: Relation = "<" if constraint.strict else "<="
        # Off a clock, the state stays in the region at every instant, however it is controlled.
        if {u, parameters}.isdisjoint(walk([excess])) and not self.setting.clocked:
            alternatives = (Inequality(excess, relation, 0.0), Inequality(loop.value, ">", self.levels.c2))
            yield Claim(self.name, loop.x, (loop.domain,), alternatives, loop.equilibrium)
            return
        for now in self.setting.instants:
            excess = loop.closed.plant.excess(constraint, now.state, now.control, now.parameters)
            yield self.within_region(Inequality(excess, relation, 0.0), at=now)
