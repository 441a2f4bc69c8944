"""A list of kernel calls that runs on every packet of a batch, without returning to Python or holding its lock."""

import ctypes
import struct
from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np

from solvers.graph import Array
from solvers.native.compiler import compiler
from solvers.native.kernel import ROW_BYTES, Kernel
from solvers.native.lanes import WIDTH

Argument: TypeAlias = int | float | np.integer | np.ndarray
Writer: TypeAlias = tuple[Callable[..., None], *tuple[Any, ...]]

_SIGNATURE = ctypes.CFUNCTYPE(None, ctypes.c_void_p, ctypes.c_void_p, ctypes.c_int64)


def _each_packet(k: Kernel) -> None:
    count, steps = k.integer(), k.array()
    with k.loop(k.packet) as packet, k.loop(count) as step:
        k.call(steps.pointer(step * 2), steps.pointer(step * 2 + 1), packet)


class Routine:
    def __init__(self) -> None:
        self._calls: list[int] = []
        self._alive: list[np.ndarray] = []  # kernels hold raw addresses of these
        self._entry: tuple[Any, int] | None = None

    def add(self, writer: Writer, *arguments: Argument) -> None:
        self._calls += [compiler().address(*writer), self._block(*arguments)]
        self._entry = None

    def run(self, workspace: Array, sheet: Array, turns: int | None = None) -> None:
        """Once for each packet of the sheet, or else `turns` times. The workspace's first row locates the sheet."""
        packets, spare = divmod(sheet.shape[1], WIDTH)
        if spare or sheet.dtype != np.float64 or not sheet.flags.c_contiguous:
            raise ValueError("a sheet is a contiguous float64 array of whole packets")
        workspace[0, :2].view(np.int64)[:] = sheet.ctypes.data, packets
        if self._entry is None:
            block = self._block(len(self._calls) // 2, np.array(self._calls, dtype=np.int64))
            self._entry = _SIGNATURE(compiler().address(_each_packet)), block
        function, block = self._entry
        function(block, workspace.ctypes.data, packets if turns is None else turns)

    def _block(self, *arguments: Argument) -> int:
        return self._word(np.array([a if type(a) is int else self._word(a) for a in arguments], dtype=np.int64))

    def _word(self, argument: Argument) -> int:
        if isinstance(argument, np.ndarray):
            self._alive.append(np.ascontiguousarray(argument, np.float64 if argument.dtype.kind == "f" else np.int64))
            return int(self._alive[-1].__array_interface__["data"][0])
        return int(struct.unpack("q", struct.pack("d", argument))[0] if isinstance(argument, float) else argument)


def aligned_rows(count: int) -> Array:
    """Zeroed memory [count, WIDTH] that starts on a cache line."""
    memory = np.zeros((count + 1) * WIDTH)
    start = -memory.ctypes.data % ROW_BYTES // 8
    return memory[start : start + count * WIDTH].reshape(count, WIDTH)
