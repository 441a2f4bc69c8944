"""That given boxes of states lie in the certified region."""

from certify.specification.base import Condition
from solvers.claim import Box, Claim, Inequality


class Contains(Condition):
    name, corollary = "contains", True
    statement = "the given boxes lie in the region"

    @property
    def applies(self) -> bool:
        return bool(self.setting.contains)

    def make_claims(self) -> list[Claim]:
        return [self._claim(box) for box in self.setting.contains]

    def _claim(self, box: Box) -> Claim:
        """The box lies in Ω, which two of its corners decide, and V ≤ c2 throughout it."""
        for corner in (box.low, box.high):
            if not self.loop.domain.contains(corner):
                return self.false_claim(Box(corner, corner))
        return Claim(self.name, self.loop.x, (box,), (Inequality(self.loop.value, "<=", self.levels.c2),))
