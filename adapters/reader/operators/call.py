"""One use of an operator, and the table of rules."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np

from adapters.reader.tensor import ReaderTape, Tensor, Value


class Unsupported(Exception):
    """This use of an operator has no bounds. The message completes "it has no bounds when ..."."""


@dataclass(frozen=True)
class Call:
    operator: str
    inputs: list[Any]  # values, lists of values for sequences, and None for those left out
    attributes: dict[str, Any]
    opset: int
    outputs: int
    tape: ReaderTape

    def has(self, index: int) -> bool:
        return index < len(self.inputs) and self.inputs[index] is not None

    def is_whole(self, index: int = 0) -> bool:
        """Whether this input holds only whole numbers, by its type, by how it was made, or as stored."""
        if not isinstance(value := self.inputs[index], Tensor) or value.span is not None:
            return True
        return (values := value.known()) is not None and bool((values % 1 == 0).all())

    def real(self, index: int = 0) -> Tensor:
        if not self.has(index):
            raise ValueError(f"input {index + 1} is missing")
        return self.tape.tensor(self.inputs[index])

    def known(self, index: int) -> np.ndarray:
        values = known(self.inputs[index])
        if values is None:
            raise Unsupported(f"its input {index + 1} is not a constant")
        return values

    def integers(self, index: int, attribute: str = "") -> list[int] | None:
        """A list that newer opsets pass as an input and older ones as an attribute."""
        values = self.known(index) if self.has(index) else self.attributes.get(attribute)
        return None if values is None else [int(value) for value in np.ravel(values)]

    def number(self, attribute: str, default: float) -> float:
        """Float attributes are float32, and so are their defaults."""
        return float(self.attributes.get(attribute, np.float32(default)))

    @property
    def all_integers(self) -> bool:
        return all(isinstance(value, np.ndarray) for value in self.inputs if value is not None)


def known(value: Value) -> np.ndarray | None:
    return value.known() if isinstance(value, Tensor) else value


Rule: TypeAlias = Callable[[Call], Any]  # gives a value, or a tuple with one for each output
RULES: dict[str, Rule] = {}


def rule(*operators: str) -> Callable[[Rule], Rule]:
    def register(function: Rule) -> Rule:
        RULES.update(dict.fromkeys(operators, function))
        return function

    return register
