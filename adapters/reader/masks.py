"""Masked assignment, `y[mask] = values`, as a choice at every element.

Exporters write it as ScatterND at NonZero(mask), with tensors whose length depends on the state.
"""

from collections.abc import Hashable

from adapters.proto import pb
from adapters.reader.interpreter import needed_nodes

_KEEP_ORDER = ("Reshape", "Expand", "Identity", "Flatten")  # of as many values as the mask picks, or of one
_ELEMENTWISE = (
    *("Add", "Sub", "Mul", "Div", "Neg", "Pow", "Abs", "Sqrt", "Exp", "Log", "Sin", "Cos", "Tanh", "Sigmoid", "Relu"),
    *("Min", "Max", "Clip", "Sign", "Reciprocal", "Cast"),
)
_DEEPEST = 32


class _NoMatchError(Exception):
    """The updates are not an elementwise function of what the same mask picks."""


def without_masked_assignment(model: pb.ModelProto) -> pb.ModelProto:
    """A copy in which each such ScatterND is a `certify.Assign`, or the model itself if it has none."""
    if not {"NonZero", "ScatterND"} <= {node.op_type for node in model.graph.node}:
        return model
    copy = pb.ModelProto()
    copy.CopyFrom(model)
    _Rewriter(copy.graph).rewrite()
    return copy


class _Rewriter:
    def __init__(self, graph: pb.GraphProto) -> None:
        self._graph = graph
        self._makers = {name: node for node in graph.node for name in node.output}
        self._free = {value.name for value in graph.input} - {tensor.name for tensor in graph.initializer}
        self._dense_names: dict[tuple[str, str], str] = {}

    def rewrite(self) -> None:
        for node in list(self._graph.node):
            reduces = any(attribute.s not in (b"", b"none") for attribute in node.attribute)
            if node.op_type != "ScatterND" or len(node.input) != 3 or reduces:
                continue
            try:
                mask = self._mask(node.input[1])
                if self._free & needed_nodes(self._graph, [mask], shapes=False)[1]:
                    node.input[1:] = [mask, self._dense(node.input[2], mask, _DEEPEST)]
                    node.op_type, node.domain = "Assign", "certify"
            except _NoMatchError:
                continue

    def _mask(self, name: str) -> str:
        for operator in ("Transpose", "NonZero"):
            maker = self._makers.get(name)
            if maker is None or maker.op_type != operator or not maker.input:
                raise _NoMatchError
            if any(list(order.ints) != [1, 0] for order in maker.attribute):  # any other transposes nothing
                raise _NoMatchError
            name = maker.input[0]
        return name

    def _dense(self, name: str, mask: str, depth: int) -> str:
        """A tensor that holds the updates at their own places, and whatever the same formula gives elsewhere."""
        if name and (name, mask) not in self._dense_names:
            self._dense_names[name, mask] = self._spread(name, mask, depth)
        return name and self._dense_names[name, mask]

    def _spread(self, name: str, mask: str, depth: int) -> str:
        maker = self._makers.get(name)
        if maker is None or maker.op_type == "Constant":
            return self._added(pb.NodeProto(op_type="Single", domain="certify"), [name])
        inputs = list(maker.input)
        if maker.op_type == "GatherND" and len(inputs) == 2 and not any(one.i for one in maker.attribute):
            if self._form(self._mask(inputs[1])) in map(self._form, (mask, self._unexpanded(mask))):
                return inputs[0]
        elif depth and inputs and (maker.op_type in _KEEP_ORDER or self._keeps_all(maker, mask)):
            return self._dense(inputs[0], mask, depth - 1)
        elif depth and maker.op_type in _ELEMENTWISE:
            return self._added(maker, [self._dense(one, mask, depth - 1) for one in inputs])
        raise _NoMatchError

    def _keeps_all(self, node: pb.NodeProto, mask: str) -> bool:
        """Whether this is the slice `[0 : count]` that exporters add, with the count of what the mask picks."""
        if node.op_type != "Slice" or len(node.input) not in (3, 4):  # a fifth input could reverse it
            return False
        zeros, name = [node.input[1], *node.input[3:]], node.input[2]
        for operator in ("Unsqueeze", "Gather", "Shape"):
            maker = self._makers.get(name)
            if maker is None or maker.op_type != operator or not maker.input or any(one.i for one in maker.attribute):
                return False
            zeros, name = zeros + maker.input[1:], maker.input[0]
        return all(map(self._is_zero, zeros)) and self._form(self._mask(name)) == self._form(mask)

    def _is_zero(self, name: str) -> bool:
        maker = self._makers.get(name)
        tensors = [one.t for one in maker.attribute] if maker is not None and maker.op_type == "Constant" else []
        tensors += [one for one in self._graph.initializer if one.name == name]
        return len(tensors) == 1 and (tensors[0].raw_data == bytes(8) or list(tensors[0].int64_data) == [0])

    def _unexpanded(self, name: str) -> str:
        maker = self._makers.get(name)
        return maker.input[0] if maker is not None and maker.op_type == "Expand" and maker.input else name

    def _form(self, name: str, depth: int = 4) -> Hashable:
        """Equal for a mask that is computed twice from the same tensors."""
        maker = self._makers.get(name)
        if maker is None or not depth or len(maker.output) > 1 or len(maker.input) > 4:
            return name
        settings = tuple(attribute.SerializeToString() for attribute in maker.attribute)
        return maker.op_type, settings, tuple(self._form(one, depth - 1) for one in maker.input)

    def _added(self, like: pb.NodeProto, inputs: list[str]) -> str:
        name = f"{like.op_type} at every element {len(self._graph.node)}"
        self._graph.node.add(
            op_type=like.op_type, domain=like.domain, attribute=like.attribute, input=inputs, output=[name]
        )
        return name
