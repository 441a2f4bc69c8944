"""What every adapter returns."""

from dataclasses import dataclass, field
from pathlib import Path

from solvers.graph import Array, Graph


@dataclass(frozen=True, eq=False)
class LoadedModel:
    graph: Graph
    name: str
    files: tuple[Path, ...] = ()  # the model's file, then any weights files
    output: str | None = None  # the ONNX output that was read
    warnings: tuple[str, ...] = ()
    metadata: dict[str, str] = field(default_factory=dict)
    inputs: tuple[str, ...] = ()  # the ONNX inputs that make up the graph's input, end to end
    outputs: tuple[str, ...] = ()  # all the ONNX outputs
    operators: dict[str, int] = field(default_factory=dict)  # how often the chosen output uses each
    deviation: float | None = None  # the largest difference from the model's own runtime on the sample points
    points: Array | None = None  # those points
    memory: int = 0  # of a recurrent controller: its last inputs are its memory, and its last outputs the next
