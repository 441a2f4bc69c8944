"""Opsets before 7, which onnxruntime does not run.

Such a file is read as it is, and only where its own opset means what opset 7 does. The comparison then runs it as
opset 7.
"""

import math

from adapters.proto import pb
from adapters.reader.files import graphs_in
from adapters.reader.operators.call import Call, Unsupported
from solvers.errors import InputError

OLDEST_RUNNABLE = 7  # also the first with numpy's broadcasting
_BROADCASTING = ("Add", "Sub", "Mul", "Div", "Pow", "And", "Or", "Xor", "Greater", "Less", "Equal")
_REDEFINED_IN = {"Pad": 2, "Split": 2, "LpPool": 2, "GlobalLpPool": 2, "Cast": 6, "Tile": 6, "Selu": 6}
_DROPPED = ("broadcast", "is_test", "consumed_inputs")


def require_present_meaning(call: Call) -> None:
    operator, shapes = call.operator, [value.shape for value in call.inputs if hasattr(value, "shape")]
    if call.opset < _REDEFINED_IN.get(operator, 0):
        raise Unsupported(f"its opset is {call.opset}, in which it has another definition")
    if operator in ("Dropout", "BatchNormalization") and not call.attributes.get("is_test"):
        raise Unsupported("it is in training mode")
    # An operand was lined up with the other at `axis`, and a slope with the channels. Now the last axes line up.
    axis = 1 if operator == "PRelu" else call.attributes.get("axis") if operator in _BROADCASTING else None
    if axis is None or math.prod(shapes[1]) == 1 or shapes[0] == shapes[1]:
        return
    if axis + len(shapes[1]) != len(shapes[0]):
        raise Unsupported(f"it broadcasts along inner axes, by the rule of opset {call.opset}")


def in_runnable_opset(model: pb.ModelProto, standard: pb.OperatorSetIdProto) -> None:
    """Changes the model in place. `standard` is its entry for the standard operators."""
    for graph in list(graphs_in(model.graph))[::-1]:
        nodes = [new for node in graph.node for new in _respelled(node)]
        del graph.node[:]
        graph.node.extend(nodes)
    if model.functions:
        raise InputError(f"it has local functions, which opset {standard.version} has not. Export it again.")
    standard.version = OLDEST_RUNNABLE


def _respelled(old: pb.NodeProto) -> list[pb.NodeProto]:
    dropped = (*_DROPPED, "axis") if old.op_type in _BROADCASTING else _DROPPED
    kept = {attribute.name: attribute for attribute in old.attribute if attribute.name not in dropped}
    inputs, before, name = list(old.input), [], f"{old.output[0]} (input)"
    if old.op_type == "Gemm":  # old exporters give it an image [1, 1, 1, n], and leave it the flattening
        before, inputs[0] = [pb.NodeProto(op_type="Flatten", input=inputs[:1], output=[name])], name
    if old.op_type == "Concat":
        kept.setdefault("axis", pb.AttributeProto(name="axis", type=pb.AttributeProto.INT, i=1))
    if old.op_type == "Reshape" and "shape" in kept:
        sizes = kept.pop("shape").ints
        shape = pb.TensorProto(dims=[len(sizes)], data_type=pb.TensorProto.INT64, int64_data=sizes)
        value = pb.AttributeProto(name="value", type=pb.AttributeProto.TENSOR, t=shape)
        before, inputs = [pb.NodeProto(op_type="Constant", output=[name], attribute=[value])], [*inputs, name]
    new = pb.NodeProto(op_type=old.op_type, domain=old.domain, input=inputs, output=old.output, attribute=kept.values())
    return [*before, new]
