"""A model's own functions, expanded where they are called."""

from collections.abc import Callable, Iterable, Mapping
from itertools import count

from adapters import limits
from adapters.proto import pb
from adapters.reader.files import STANDARD_DOMAINS, nodes_in
from solvers.errors import InputError

_DEEPEST = 64


def without_functions(model: pb.ModelProto) -> pb.ModelProto:
    """A copy with each call replaced by the function's body, or the model itself if it has no function."""
    if not model.functions:
        return model
    copy = pb.ModelProto()
    copy.CopyFrom(model)
    del copy.functions[:], copy.graph.node[:]
    copy.graph.node.extend(_Expander(model, copy).expanded(model.graph.node, lambda name: name, {}, 0))
    return copy


def _domain(name: str) -> str:
    return "" if name in STANDARD_DOMAINS else name


class _Expander:
    def __init__(self, model: pb.ModelProto, target: pb.ModelProto) -> None:
        self._bodies = {(body.domain, body.name, body.overload): body for body in model.functions}
        self._target, self._nodes, self._bytes = target, count(1), 0
        if any(_domain(body.domain) in ("", "ai.onnx.ml", "com.microsoft") for body in model.functions):
            raise InputError("it defines a function among the built-in operators. Export it without local functions.")

    def expanded(
        self,
        nodes: Iterable[pb.NodeProto],
        rename: Callable[[str], str],
        settings: Mapping[str, pb.AttributeProto],
        depth: int,
    ) -> list[pb.NodeProto]:
        """`settings` are the attributes of the function that these nodes are in."""
        if depth > _DEEPEST:
            raise InputError("its local functions cannot be expanded, since one calls itself. Export it without them.")
        result = []
        for old in nodes:
            limits.at_most(serial := next(self._nodes), limits.OPERATORS, "operators")
            node = pb.NodeProto(op_type=old.op_type, domain=old.domain, name=old.name)
            node.input.extend(name and rename(name) for name in old.input)
            node.output.extend(name and rename(name) for name in old.output)
            for attribute in old.attribute:
                if not attribute.ref_attr_name:
                    node.attribute.append(attribute)
                    if attribute.HasField("g"):
                        self._expand_graph(node.attribute[-1].g, rename, settings, depth + 1)
                elif attribute.ref_attr_name in settings:  # one that is not given is left out
                    node.attribute.append(settings[attribute.ref_attr_name])
                    node.attribute[-1].name = attribute.name
            self._bytes += node.ByteSize()
            limits.at_most(self._bytes, 2 * limits.FILE_BYTES, "bytes once its functions are expanded")
            body = self._bodies.get((old.domain, old.op_type, old.overload))
            result += [node] if body is None else self._called(body, node, serial, depth + 1)
        return result

    def _called(self, body: pb.FunctionProto, call: pb.NodeProto, serial: int, depth: int) -> list[pb.NodeProto]:
        self._import_opsets(body)
        arguments = dict.fromkeys(body.input, "") | dict(zip(body.input, call.input, strict=False))
        settings = {attribute.name: attribute for attribute in (*body.attribute_proto, *call.attribute)}

        def rename(name: str) -> str:
            return arguments.get(name, f"{name} (in {body.name}, call {serial})")

        results = [(rename(inner), outer) for inner, outer in zip(body.output, call.output, strict=False) if outer]
        handed = [pb.NodeProto(op_type="Identity", input=[inner], output=[outer]) for inner, outer in results]
        return self.expanded(body.node, rename, settings, depth) + handed

    def _expand_graph(
        self, graph: pb.GraphProto, rename: Callable[[str], str], settings: Mapping[str, pb.AttributeProto], depth: int
    ) -> None:
        for values in (graph.input, graph.output, graph.initializer):
            for value in values:
                value.name = rename(value.name)
        nodes = self.expanded(graph.node, rename, settings, depth)
        del graph.node[:]
        graph.node.extend(nodes)

    def _import_opsets(self, body: pb.FunctionProto) -> None:
        versions = {_domain(entry.domain): entry.version for entry in self._target.opset_import}
        for entry in body.opset_import:
            if _domain(entry.domain) not in versions:
                self._target.opset_import.append(entry)
        own = {_domain(entry.domain): entry.version for entry in body.opset_import}.get("", 0)
        _require_same_operators(body, own, versions.get("", own))


def _require_same_operators(body: pb.FunctionProto, own: int, outer: int) -> None:
    from onnx import defs

    for name in sorted({node.op_type for node in nodes_in(body.node) if not _domain(node.domain)}):
        if not defs.has(name, own):  # onnxruntime crashes on some such functions
            raise InputError(f"its function {body.name!r} uses {name}, which opset {own} has not. Export it again.")
        if not defs.has(name, outer) or len({defs.get_schema(name, n).since_version for n in (own, outer)}) > 1:
            raise InputError(
                f"its function {body.name!r} is in opset {own} and the model in {outer}, between which {name} "
                "changed. Export it in one opset."
            )
