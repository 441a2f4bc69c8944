"""What the caller knows about a model before it is read."""

from dataclasses import dataclass

import numpy as np

from solvers.claim import Box, Budget
from solvers.graph import Array

_SAMPLES = 48


@dataclass(frozen=True)
class ReadRequest:
    output: str | None = None
    inputs: int | None = None
    domain: Box | None = None
    budget: Budget | None = None
    observed: int | None = None  # for a controller that may be recurrent: how many values it is given

    def check_time(self) -> None:
        if self.budget is not None and self.budget.spent:
            raise TimeoutError("the time ran out while a model was being read")

    @property
    def size(self) -> int | None:
        """How many values the model is expected to take."""
        return self.inputs or (None if self.domain is None else len(self.domain.low))

    def bounds(self, size: int) -> tuple[Array, Array]:
        """The corners of the domain, or of [-1, 1]ⁿ if it has another size."""
        if self.domain is not None and len(self.domain.low) == size:
            return self.domain.low, self.domain.high
        return -np.ones(size), np.ones(size)

    def samples(self, size: int) -> Array:
        """Points all over the domain: inside, near corners and near the middle."""
        low, high = self.bounds(size)
        unit = np.random.default_rng(0).uniform(-1, 1, (_SAMPLES, size))
        unit[0::3] = np.sign(unit[0::3]) - unit[0::3] / 50
        unit[1::6] /= 10
        return (low / 2 + high / 2) + unit * (high / 2 - low / 2)
