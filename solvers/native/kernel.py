"""Memory and loops for kernels.

Every kernel is `void (int64 *arguments, char *workspace, int64 packet)`. A packet is eight boxes, and a row is one
`Lane` in memory.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import contextmanager

from solvers.native.lanes import VECTOR, WIDTH, Code, Lane, Real, operand

ROW_BYTES = 8 * WIDTH


class Integer:
    def __init__(self, code: Code, name: str) -> None:
        self.code, self.name = code, name

    def __str__(self) -> str:
        return self.name

    def __add__(self, other: Integer | int) -> Integer:
        return Integer(self.code, self.code.emit(f"add i64 {self}, {other}"))

    def __mul__(self, other: Integer | int) -> Integer:
        return Integer(self.code, self.code.emit(f"mul i64 {self}, {other}"))


class Pointer:
    """Indexing reads and writes rows."""

    def __init__(self, code: Code, name: str) -> None:
        self.code, self.name = code, name

    def moved(self, count: Integer | int, unit: int = 1) -> Pointer:
        return Pointer(self.code, self.code.emit(f"getelementptr i8, ptr {self.name}, i64 {count * unit}"))

    def _load(self, kind: str, index: Integer | int, unit: int) -> str:
        return self.code.emit(f"load {kind}, ptr {self.moved(index, unit).name}, align 8", pure=False)

    def __getitem__(self, row: Integer | int) -> Lane:
        return Lane(self.code, self._load(VECTOR, row, ROW_BYTES))

    def __setitem__(self, row: Integer | int, value: Real) -> None:
        self.code.lines.append(f"store {VECTOR} {operand(value)}, ptr {self.moved(row, ROW_BYTES).name}, align 8")

    def rows(self, first: int, count: int) -> list[Lane]:
        return [self[first + row] for row in range(count)]

    def fill(self, first: int, values: Sequence[Real]) -> None:
        for row, value in enumerate(values, first):
            self[row] = value

    def integer(self, index: Integer | int) -> Integer:
        return Integer(self.code, self._load("i64", index, 8))

    def pointer(self, index: Integer | int) -> Pointer:
        return Pointer(self.code, self._load("ptr", index, 8))

    def number(self, index: Integer | int) -> Lane:
        """One float64, in every lane."""
        single = self.code.emit(f"insertelement {VECTOR} poison, double {self._load('double', index, 8)}, i32 0")
        spread = f"shufflevector {VECTOR} {single}, {VECTOR} poison, <{WIDTH} x i32> zeroinitializer"
        return Lane(self.code, self.code.emit(spread))


class Sheet:
    """One packet of the array [rows, boxes] through which a batch enters and leaves. Indexing is by row."""

    def __init__(self, workspace: Pointer, packet: Integer) -> None:
        self.packets = workspace.integer(1)
        self._start = workspace.pointer(0).moved(packet, ROW_BYTES)

    def __getitem__(self, row: Integer | int) -> Lane:
        return self._start[self.packets * row]

    def __setitem__(self, row: Integer | int, value: Real) -> None:
        self._start[self.packets * row] = value


class Kernel(Code):
    """Arguments are read in the order in which they were given."""

    def __init__(self) -> None:
        super().__init__()
        self.workspace = Pointer(self, "%workspace")
        self.packet = Integer(self, "%packet")
        self._arguments = Pointer(self, "%arguments")
        self._read = -1
        self._variables: list[str] = []

    def _next(self) -> int:
        self._read += 1
        return self._read

    def integer(self) -> Integer:
        return self._arguments.integer(self._next())

    def number(self) -> Lane:
        return self._arguments.number(self._next())

    def array(self) -> Pointer:
        return self._arguments.pointer(self._next())

    def place(self) -> Pointer:
        """An argument that is an offset into the workspace."""
        return self.workspace.moved(self.integer())

    def at(self, offsets: Pointer, index: Integer | int) -> Pointer:
        return self.workspace.moved(offsets.integer(index))

    def sheet(self) -> Sheet:
        return Sheet(self.workspace, self.packet)

    def variable(self, value: Real) -> Pointer:
        """A row that lives in a register from one turn of a loop to the next."""
        name = f"%variable{len(self._variables)}"
        self._variables.append(f"{name} = alloca {VECTOR}")
        cell = Pointer(self, name)
        cell[0] = value
        return cell

    @contextmanager
    def loop(self, count: Integer | int) -> Iterator[Integer]:
        tag = f"loop{len(self.lines)}"
        self.lines += [f"br label %{tag}.start", f"{tag}.start:", f"br label %{tag}.test", f"{tag}.test:"]
        index = self.emit(f"phi i64 [0, %{tag}.start], [%{tag}.next, %{tag}.step]", pure=False)
        more = self.emit(f"icmp slt i64 {index}, {count}", pure=False)
        self.lines += [f"br i1 {more}, label %{tag}.body, label %{tag}.end", f"{tag}.body:"]
        outside = dict(self.known)
        yield Integer(self, index)
        self.known = outside
        self.lines += [f"br label %{tag}.step", f"{tag}.step:", f"%{tag}.next = add i64 {index}, 1"]
        self.lines += [f"br label %{tag}.test", f"{tag}.end:"]

    def call(self, kernel: Pointer, arguments: Pointer, packet: Integer) -> None:
        self.lines.append(f"call void {kernel.name}(ptr {arguments.name}, ptr %workspace, i64 {packet})")

    def module(self, name: str) -> str:
        head = f"define void @{name}(ptr noalias %arguments, ptr %workspace, i64 %packet) nounwind #0 {{"
        tail = ["ret void", "}", 'attributes #0 = { "min-legal-vector-width"="512" "prefer-vector-width"="512" }']
        return "\n".join([*sorted(self.declarations), head, *self._variables, *self.lines, *tail])
