"""Which output is read, and how one point is laid out in a model's inputs."""

import math
from dataclasses import dataclass

from adapters import limits
from adapters.proto import pb
from adapters.reader.files import FLOATS, LAYOUTS
from adapters.reader.interpreter import needed_nodes
from solvers.errors import InputError


@dataclass(frozen=True)
class Port:
    name: str
    shape: tuple[int, ...]
    element_type: int


@dataclass(frozen=True)
class Signature:
    ports: tuple[Port, ...]  # the inputs that hold the point, end to end
    dummies: tuple[Port, ...]  # the inputs of which only the shape matters
    rows: int  # how many points the model takes at once

    @property
    def widths(self) -> list[int]:
        return [math.prod(port.shape) // self.rows for port in self.ports]


def chosen_output(graph: pb.GraphProto, wanted: str | None) -> str:
    """The output that was asked for, or else the only one that is computed from an input."""
    names = [value.name for value in graph.output]
    listing = ", ".join(map(repr, names))
    if wanted is not None:
        if wanted not in names:
            raise InputError(f"it has no output {wanted!r}. Choose one of {listing}.")
        return wanted
    if len(names) == 1:
        return names[0]
    limits.at_most(len(names), 256, "outputs")
    inputs = {value.name for value in free_inputs(graph)}
    computed = [name for name in names if _is_computed(graph, name, inputs)]
    if len(computed) != 1:
        raise InputError(
            f"it has {len(names)} outputs: {listing}. Name the one to read with --output "
            "(--controller-output for a controller)."
        )
    return computed[0]


def _is_computed(graph: pb.GraphProto, output: str, inputs: set[str]) -> bool:
    nodes, names = needed_nodes(graph, [output], shapes=False)
    return bool(names & inputs) and any(node.op_type != "Identity" for node in nodes)


def free_inputs(graph: pb.GraphProto) -> list[pb.ValueInfoProto]:
    stored = {tensor.name for tensor in graph.initializer}  # old files list their weights as inputs too
    return [value for value in graph.input if value.name not in stored]


def signatures(graph: pb.GraphProto, output: str, size: int | None) -> list[Signature]:
    """The ways to read the inputs, the likeliest first. Only a column [n, 1] has two: n points, or one."""
    free = free_inputs(graph)
    if not free:
        raise InputError("it has no input. Export a model that takes the state.")
    by_value, by_shape = (needed_nodes(graph, [output], shapes)[1] for shapes in (False, True))
    used = [value for value in free if value.name in by_value] or free[:1]
    ports = tuple(port_of(value, size if len(used) == 1 else 1) for value in used)
    for port in ports:
        if port.element_type not in FLOATS:
            raise InputError(f"its input {port.name!r} does not take floats. Export a model that takes the state.")
    dummies = tuple(port_of(value, 1) for value in free if value.name in by_shape and value not in used)
    leading = {port.shape[0] if len(port.shape) > 1 else 1 for port in ports}
    rows = leading.pop() if len(leading) == 1 else 1
    batch, single = Signature(ports, dummies, rows), Signature(ports, dummies, 1)
    limits.at_most(sum(batch.widths), limits.INPUT_VALUES, "input values")
    dimensions = used[0].type.tensor_type.shape.dim
    if rows == 1 or any(dimension.dim_value <= 0 for dimension in dimensions[1:]):  # [n, batch] has its batch last
        return [single]
    if max(batch.widths) > 1:
        return [batch]
    return [single] if size == sum(single.widths) else [batch, single]


def port_of(value: pb.ValueInfoProto, size: int | None) -> Port:
    """Free dimensions are batches of one, unless all are free: then the last holds the point."""
    declared = value.type.tensor_type
    if declared.elem_type not in LAYOUTS:
        raise InputError(f"its input {value.name!r} is not a tensor of numbers. Export a model that takes the state.")
    shape = [max(dimension.dim_value, 0) for dimension in declared.shape.dim] if declared.HasField("shape") else [0, 0]
    if shape and not shape[-1] and max(shape) <= 1:
        if size is None and len(shape) > 1 and not any(shape):
            raise InputError(f"its input {value.name!r} has no stated size. Export it with a fixed number of features.")
        shape[-1] = size or 1
    return Port(value.name, limits.allowed_shape(length or 1 for length in shape), declared.elem_type)
