"""A recurrent controller: its further inputs are its memory, and its further outputs are the next memory."""

import math
from dataclasses import dataclass

from adapters.proto import pb
from adapters.reader.files import FLOATS
from adapters.reader.interpreter import needed_nodes
from adapters.reader.signature import chosen_output, free_inputs, port_of


@dataclass(frozen=True, eq=False)
class Recurrence:
    model: pb.ModelProto  # with a single output: the command, and then the next memory
    command: str  # the output of the original that gives the command
    memory: int  # how many values it holds


def recurrence(model: pb.ModelProto, wanted: str | None, observed: int) -> Recurrence | None:
    """None unless the inputs after the first `observed` values match the last outputs, and the command needs them."""
    inputs, outputs = free_inputs(model.graph), list(model.graph.output)
    if min(len(inputs), len(outputs)) < 2 or any(one.type.tensor_type.elem_type not in FLOATS for one in inputs):
        return None
    sizes = [math.prod(port_of(value, 1).shape) for value in inputs]
    first = next((count for count in range(1, len(inputs)) if sum(sizes[:count]) == observed), len(inputs))
    count = len(inputs) - first
    if not 0 < count < len(outputs) or not all(map(_same_shape, inputs[first:], outputs[-count:])):
        return None
    joined = pb.ModelProto()
    joined.CopyFrom(model)
    graph = joined.graph
    del graph.output[-count:]
    if wanted in (value.name for value in outputs[-count:]):
        return None
    command = chosen_output(graph, wanted)
    if needed_nodes(graph, [command], shapes=False)[1].isdisjoint(value.name for value in inputs[first:]):
        return None
    whole, kind = f"{command} and its next memory", inputs[-1].type.tensor_type.elem_type
    cast = graph.node.add(op_type="Cast", input=[command], output=[f"{whole} as floats"])
    cast.attribute.add(name="to", type=pb.AttributeProto.INT, i=kind)
    names = [cast.output[0], *(value.name for value in outputs[-count:])]
    for index, (name, size) in enumerate(zip(names, [-1, *sizes[first:]], strict=True)):
        shape = graph.initializer.add(name=f"{whole} shape {index}", data_type=pb.TensorProto.INT64, dims=[2])
        shape.int64_data[:] = [1, size]  # so a next memory of another size is an error
        graph.node.add(op_type="Reshape", input=[name, shape.name], output=[f"{whole} {index}"])
    join = graph.node.add(op_type="Concat", input=[f"{whole} {index}" for index in range(len(names))], output=[whole])
    join.attribute.add(name="axis", type=pb.AttributeProto.INT, i=1)
    del graph.output[:]
    graph.output.add(name=whole)
    return Recurrence(joined, command, sum(sizes[first:]))


def _same_shape(given: pb.ValueInfoProto, returned: pb.ValueInfoProto) -> bool:
    """As far as both state it. Exporters often leave the sizes of an output open."""
    if not returned.type.tensor_type.HasField("shape"):
        return True
    one, two = ([axis.dim_value for axis in value.type.tensor_type.shape.dim] for value in (given, returned))
    return len(one) == len(two) and all(a == b or min(a, b) <= 0 for a, b in zip(one, two, strict=True))
