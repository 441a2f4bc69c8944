"""Numbers that write LLVM IR when they are computed with. A `Lane` holds one float64 for each of eight boxes.

The only licence given to LLVM is to fuse a multiplication with an addition, which removes a rounding.
"""

from __future__ import annotations

import struct
from collections.abc import Iterable, Sequence
from typing import TypeAlias

WIDTH = 8
VECTOR = f"<{WIDTH} x double>"
INTEGERS = f"<{WIDTH} x i64>"
FLAGS = f"<{WIDTH} x i1>"

Real: TypeAlias = "Lane | float"


class Code:
    """The body of one function, as it is written."""

    def __init__(self) -> None:
        self.lines: list[str] = []
        self.declarations: set[str] = set()
        self.known: dict[str, str] = {}

    def emit(self, instruction: str, pure: bool = True) -> str:
        if pure and instruction in self.known:
            return self.known[instruction]
        name = f"%v{len(self.lines)}"
        self.lines.append(f"{name} = {instruction}")
        if pure:
            self.known[instruction] = name
        return name

    def lane(self, value: Real) -> Lane:
        return value if isinstance(value, Lane) else Lane(self, operand(value))


def operand(value: Real) -> str:
    return value.name if isinstance(value, Lane) else f"splat (double 0x{struct.pack('>d', value).hex()})"


class Mask:
    """One truth value for each lane. A comparison with NaN is false."""

    def __init__(self, code: Code, name: str) -> None:
        self.code, self.name = code, name

    def __and__(self, other: Mask) -> Mask:
        return Mask(self.code, self.code.emit(f"and {FLAGS} {self.name}, {other.name}"))

    def __or__(self, other: Mask) -> Mask:
        return Mask(self.code, self.code.emit(f"or {FLAGS} {self.name}, {other.name}"))


class Lane:
    def __init__(self, code: Code, name: str) -> None:
        self.code, self.name = code, name

    def _arithmetic(self, operation: str, left: Real, right: Real) -> Lane:
        return Lane(self.code, self.code.emit(f"{operation} {VECTOR} {operand(left)}, {operand(right)}"))

    def _compare(self, relation: str, other: Real) -> Mask:
        return Mask(self.code, self.code.emit(f"fcmp {relation} {VECTOR} {self.name}, {operand(other)}"))

    def _intrinsic(self, name: str) -> Lane:
        function = f"{VECTOR} @llvm.{name}.v{WIDTH}f64"
        self.code.declarations.add(f"declare {function}({VECTOR})")
        return Lane(self.code, self.code.emit(f"call {function}({VECTOR} {self.name})"))

    def __add__(self, other: Real) -> Lane:
        return self if _is(other, 0) else self._arithmetic("fadd contract", self, other)

    def __sub__(self, other: Real) -> Lane:
        return self if _is(other, 0) else self._arithmetic("fsub contract", self, other)

    def __mul__(self, other: Real) -> Lane:
        return self if _is(other, 1) else self._arithmetic("fmul contract", self, other)

    __radd__ = __add__
    __rmul__ = __mul__

    def __rsub__(self, other: Real) -> Lane:
        return self._arithmetic("fsub contract", other, self)

    def __truediv__(self, other: Real) -> Lane:
        return self._arithmetic("fdiv", self, other)

    def __rtruediv__(self, other: Real) -> Lane:
        return self._arithmetic("fdiv", other, self)

    def __neg__(self) -> Lane:
        return Lane(self.code, self.code.emit(f"fneg {VECTOR} {self.name}"))

    def __abs__(self) -> Lane:
        return self._intrinsic("fabs")

    def __lt__(self, other: Real) -> Mask:
        return self._compare("olt", other)

    def __le__(self, other: Real) -> Mask:
        return self._compare("ole", other)

    def __gt__(self, other: Real) -> Mask:
        return self._compare("ogt", other)

    def __ge__(self, other: Real) -> Mask:
        return self._compare("oge", other)

    def sqrt(self) -> Lane:
        return self._intrinsic("sqrt")

    def nearest_integer(self) -> Lane:
        return self._intrinsic("rint")

    def exponent_bits(self) -> Lane:
        """The float whose exponent field is the lowest bits of this one."""
        bits = self.code.emit(f"bitcast {VECTOR} {self.name} to {INTEGERS}")
        shifted = self.code.emit(f"shl {INTEGERS} {bits}, splat (i64 52)")
        return Lane(self.code, self.code.emit(f"bitcast {INTEGERS} {shifted} to {VECTOR}"))

    def library(self, name: str) -> Lane:
        """A function of the C library, one lane at a time."""
        self.code.declarations.add(f"declare double @{name}(double)")
        result = self.name
        for index in range(WIDTH):
            element = self.code.emit(f"extractelement {VECTOR} {self.name}, i32 {index}")
            value = self.code.emit(f"call double @{name}(double {element})")
            result = self.code.emit(f"insertelement {VECTOR} {result}, double {value}, i32 {index}")
        return Lane(self.code, result)


def _is(value: Real, number: float) -> bool:
    return not isinstance(value, Lane) and value == number


def where(mask: Mask, then: Real, otherwise: Real) -> Lane:
    choice = f"select {FLAGS} {mask.name}, {VECTOR} {operand(then)}, {VECTOR} {operand(otherwise)}"
    return Lane(mask.code, mask.code.emit(choice))


def larger(left: Lane, right: Real) -> Lane:
    """The maximum; `right` if either is NaN."""
    return where(left > right, left, right)


def smaller(left: Lane, right: Real) -> Lane:
    """The minimum; `right` if either is NaN."""
    return where(left < right, left, right)


def sizes_of(values: Iterable[Real]) -> list[Real]:
    return [value.__abs__() for value in values]


def add_up(terms: Iterable[Real]) -> Real:
    """A sum in up to four chains, so that the processor can overlap them."""
    values = list(terms)
    if len(values) < 8:
        return sum(values, 0.0)
    chains = [sum(values[start::4], 0.0) for start in range(4)]
    return (chains[0] + chains[1]) + (chains[2] + chains[3])


def horner(coefficients: Sequence[Real], z: Real) -> Real:
    """Σ coefficients[k] zᵏ."""
    result = coefficients[-1] if coefficients else 0.0
    for coefficient in reversed(coefficients[:-1]):
        result = result * z + coefficient
    return result
