"""That the controller's memory keeps to its range. Nothing clips it."""

from collections.abc import Iterator

from certify.specification.base import Condition, Layout, with_exact_bound
from certify.specification.starts import starts_in
from solvers.claim import Claim, Inequality
from solvers.graph import Node


class MemoryRange(Condition):
    name, limits, at_samples = "memory", "c2", True
    statement = "the memory stays in its range"

    @property
    def applies(self) -> bool:
        return self.system.memory is not None

    def make_claims(self) -> list[Claim]:
        """The next memory is in its range wherever V ≤ c2, and so is the first at every start with V ≤ c2."""
        closed, starts = self.loop.closed, starts_in(self.loop, self.system.domain)
        told = {"parameters": closed.plant.varying[:0]} if self.setting.sampled else {}
        variables = closed.variables(**told)
        sample = closed.sample(variables.state, variables.get("noise"), variables.get("parameters"), rounded=True)
        first = closed.parts(starts.state)[1]
        assert first is not None
        return [*self._in_range(Layout(variables, variables.state), sample.kept[0]), *self._in_range(starts, first)]

    def _in_range(self, layout: Layout, memory: Node) -> Iterator[Claim]:
        assert self.system.memory is not None
        outside, ranges = Inequality(self.loop.function(layout.state), ">", self.levels.c2), self.system.memory.ranges
        for index in range(memory.size):
            for excess in (ranges.low[index] - memory[index], memory[index] - ranges.high[index]):
                holds = Inequality(excess, "<=", 0.0)
                yield with_exact_bound(self.claim_over(layout, outside, holds), holds)
