"""Small, valid ONNX models, drawn from a seed: any operator that is read, in any type and opset, with any attributes.

Each starts with a thin branch, which is taken where a state is within WIDTH of its CENTRE. Some operators are wrapped
in local functions. `onnx_recipes` says how to call each operator.
"""

import contextlib
import random
from dataclasses import dataclass
from functools import cache

import numpy as np
from onnx import AttributeProto, TensorProto, checker, defs, helper, numpy_helper, shape_inference
from onnx_recipes import ATTRIBUTES, RECIPES, InvalidError, Listed

CENTRE, WIDTH = np.array([0.5, -0.25, 0.125]), 2.0**-9
FLOATS = [TensorProto.FLOAT] * 14 + [TensorProto.DOUBLE] * 3 + [TensorProto.FLOAT16] * 2 + [TensorProto.BFLOAT16]
INTEGERS = [getattr(TensorProto, f"{sign}INT{bits}") for sign in ("", "U") for bits in (8, 16, 32, 64)]
INTEGERS += [TensorProto.INT32, TensorProto.INT64] * 3
OPSETS = [6, *range(7, 25), *range(11, 25), *range(17, 25)]
SHAPES = [(3,), (3, 1), (2, 3), (3, 3), (1, 2, 3), (2, 3, 1), (2, 1, 3), (1, 2, 2, 3), (1, 1, 3, 3), (1, 2, 5), ()]
_BROADCASTING = ("Add", "Sub", "Mul", "Div", "Pow", "And", "Or", "Xor", "Greater", "Less", "Equal")


@dataclass(frozen=True)
class Value:
    name: str
    kind: int
    shape: tuple

    @property
    def rank(self):
        return len(self.shape)


@dataclass(frozen=True)
class Drawn:
    model: object
    runnable: object  # the same model; or, for opset 6, what that means, in opset 7
    operators: list


@cache
def _schema(operator, opset):
    domain, _, name = operator.rpartition(".")
    version = 1 if domain else opset
    return defs.get_schema(name, version, domain) if defs.has(name, version, domain) else None


class Builder:
    def __init__(self, seed):
        self.random, self.numbers = random.Random(seed), np.random.default_rng(seed)
        self.pick, self.floats, self.integers = self.random.choice, FLOATS, INTEGERS
        self.real, self.stated = self.pick(FLOATS), self.pick(OPSETS)
        self.stated = max(self.stated, 13) if self.real == TensorProto.BFLOAT16 else self.stated
        self.opset = max(self.stated, 7)
        self.nodes, self.stored, self.functions, self.values, self.count = [], {}, [], {}, 0
        self.x = self.value(self.real, (1, 3), "x")
        self.pool = [self.x]

    def chance(self, probability=0.5):
        return self.random.random() < probability

    def value(self, kind, shape, name=None):
        self.count += 1
        value = Value(name or f"v{self.count}", kind, tuple(shape))
        return self.values.setdefault(value.name, value)

    def constant(self, values, kind=TensorProto.INT64):
        array = np.asarray(values).astype(helper.tensor_dtype_to_np_dtype(kind))
        value = self.value(kind, array.shape)
        self.stored[value.name] = numpy_helper.from_array(array, value.name)
        return value

    def weights(self, kind, shape, positive=False):
        """Now and then a number at the end of its type's range."""
        if kind in FLOATS:
            values = self.numbers.normal(size=shape) if self.chance(0.7) else self.numbers.integers(-4, 5, shape) / 2
            values = np.where(self.numbers.random(shape) < 0.01, self.pick([np.inf, -np.inf]), values)
            return self.constant(np.abs(values) + 0.25 if positive else values, kind)
        if kind == TensorProto.BOOL:
            return self.constant(self.numbers.random(shape) < 0.5, kind)
        limits = np.iinfo(helper.tensor_dtype_to_np_dtype(kind))
        values = self.numbers.integers(1 if positive else max(limits.min, -4), 6, shape)
        return self.constant(np.where(self.numbers.random(shape) < 0.1, min(limits.max, 2**31), values), kind)

    def partner(self, first, kind=None, same_shape=False, positive=False):
        """A second operand, computed or stored, that broadcasts to the first."""
        kind = kind or first.kind
        computed = [one for one in self.pool if one.kind == kind and one.shape == first.shape]
        if computed and not positive and self.chance():
            return self.pick(computed)
        shape = [size if self.chance(0.7) else 1 for size in first.shape[self.random.randint(0, first.rank) :]]
        return self.weights(kind, first.shape if same_shape else shape, positive)

    def emit(self, operator, *inputs, outputs=1, like=None, **attributes):
        """Adds a node, and gives its results. `like` is its result's type and shape, where ONNX cannot infer them."""
        schema, (domain, _, name) = _schema(operator, self.opset), operator.rpartition(".")
        if (schema is None and domain != "com.microsoft" and not like) or not (domain or schema or "Simpl" in name):
            raise InvalidError
        if self.stated < 7 and not _schema(operator, self.stated):
            raise InvalidError
        known, names = schema.attributes if schema else attributes, []
        for one in inputs:
            if isinstance(one, Listed) and one.name in known:
                attributes[one.name] = one.values
            elif isinstance(one, Listed):
                names.append("" if one.values is None else self.constant(one.values, one.kind).name)
            else:
                names.append(one.name if one else "")
        while names and not names[-1]:
            names.pop()
        for key in sorted(known.keys() & ATTRIBUTES.keys() - attributes.keys()):
            attributes[key] = self.pick(ATTRIBUTES[key]) if self.chance() else None
        attributes = {key: value for key, value in attributes.items() if key in known and value is not None}
        results = [f"v{self.count}_{index}" for index in range(outputs)]
        self.count += 1
        node = helper.make_node(name, names, results, domain=domain, **attributes)
        types = [like] * outputs if like else self._inferred(schema, node)
        self.nodes.append(self._wrapped(node) if self.stated > 7 and self.chance(0.12) else node)
        values = [self.value(kind, shape, name) for name, (kind, shape) in zip(results, types, strict=True)]
        return values[0] if outputs == 1 else values

    def _inferred(self, schema, node):
        types = {name: helper.make_tensor_type_proto(*self._type(name)) for name in node.input if name}
        data = {name: self.stored[name] for name in node.input if name in self.stored}
        try:
            inferred = shape_inference.infer_node_outputs(schema, node, types, data, self._imports())
        except (checker.ValidationError, shape_inference.InferenceError) as error:
            raise InvalidError from error
        results = [inferred[name].tensor_type for name in node.output if name in inferred]
        shapes = [[size.dim_value for size in one.shape.dim] if one.HasField("shape") else [0] for one in results]
        if len(shapes) < len(node.output) or not all(
            0 < np.prod(one) <= 64 and min(one, default=1) > 0 for one in shapes
        ):
            raise InvalidError
        return [(one.elem_type, shape) for one, shape in zip(results, shapes, strict=True)]

    def _type(self, name):
        return self.values[name].kind, self.values[name].shape

    def _imports(self, opset=None):
        versions = {"": opset or self.opset, "ai.onnx.ml": 1, "com.microsoft": 1, "local": 1}
        return [helper.make_opsetid(*entry) for entry in versions.items()]

    def _wrapped(self, node):
        """A call of a function that holds the node. Each attribute is passed, left to its default, or kept inside."""
        if any(one.type == AttributeProto.GRAPH for one in node.attribute):
            return node
        name, given = f"f{len(self.functions)}", [one for one in node.input if one]
        call = helper.make_node(name, given, node.output, domain="local")
        formals = [f"a{index}" for index in range(len(given))]
        remaining = iter(formals)
        node.input[:] = [one and next(remaining) for one in node.input]
        node.output[:] = [f"r{index}" for index in range(len(node.output))]
        required, defaults = [], []
        for attribute in node.attribute:
            if self.chance(0.3) or attribute.ref_attr_name:
                continue
            if self.chance():
                defaults.append(AttributeProto.FromString(attribute.SerializeToString()))
            else:
                call.attribute.append(attribute)
                if attribute.type == AttributeProto.FLOAT and self.chance():  # a default that the call overrides
                    defaults.append(helper.make_attribute(attribute.name, 7.0))
                else:
                    required.append(attribute.name)
            attribute.CopyFrom(AttributeProto(name=attribute.name, type=attribute.type, ref_attr_name=attribute.name))
        body = helper.make_function("local", name, formals, node.output, [node], self._imports(), required, defaults)
        self.functions.append(body)
        return self._wrapped(call) if self.chance(0.3) else call

    def body(self, inputs, build):
        """A nested graph, whose outputs `build` makes from its inputs."""
        outer, self.nodes = self.nodes, []
        try:
            results = [self.emit("Identity", one) for one in build(*inputs)]
            ports = [
                [helper.make_tensor_value_info(v.name, v.kind, v.shape) for v in side] for side in (inputs, results)
            ]
            return helper.make_graph(self.nodes, "body", *ports)
        finally:
            self.nodes = outer

    def cast(self, value, kind):
        return value if value.kind == kind else self.emit("Cast", value, to=kind)

    def shaped(self, value, shape=None):
        """Some of the value's elements, in another shape."""
        shape = self.pick(SHAPES) if shape is None else shape
        picks = self.numbers.permutation(max(np.prod(shape, dtype=int), size := np.prod(value.shape, dtype=int))) % size
        flat = self.emit("Reshape", value, Listed("shape", [-1]), allowzero=None)
        return self.emit("Gather", flat, self.constant(np.resize(picks, shape)))

    def start(self):
        """The state, the thin branch, and a value of any type that the branch chooses."""
        distance = self.emit("Abs", self.emit("Sub", self.x, self.constant(CENTRE, self.real)))
        self.pool.append(thin := self.emit("Less", distance, self.constant(WIDTH, self.real)))
        kind = self.pick(INTEGERS) if self.chance(0.4) else self.real
        if self.opset >= 9 and self.chance(0.7):
            sides = [self.partner(self.x, kind) for _ in range(2)]
            self.pool.append(self.emit("Where", thin, *sides) if kind != TensorProto.BOOL else thin)
        else:
            self.pool.append(self.emit("Add", self.cast(thin, kind), self.partner(self.x, kind)))

    def attempt(self, action):
        """Whether the action made valid nodes. If not, they are taken back."""
        marks = len(self.nodes), len(self.functions), len(self.pool)
        with contextlib.suppress(InvalidError):
            action()
            return True
        del self.nodes[marks[0] :], self.functions[marks[1] :], self.pool[marks[2] :]
        return False

    def extend(self, operator):
        first = self.pool[-1]
        if self.chance(0.4):
            self.pool.append(first := self.shaped(first))
        if first.kind not in FLOATS and self.chance(0.4):
            first = self.cast(first, self.real if self.chance(0.7) else self.pick(INTEGERS))
        self.pool.append(RECIPES[operator](self, operator, first))

    def finish(self):
        result = self.cast(self.pool[-1], self.real)
        used = {name for node in _all(self.nodes) for name in node.input}
        ports = [[helper.make_tensor_value_info(one.name, one.kind, one.shape)] for one in (self.x, result)]
        stored = [tensor for name, tensor in self.stored.items() if name in used]
        graph = helper.make_graph(self.nodes, "drawn", *ports, stored)
        return helper.make_model(graph, opset_imports=self._imports(), functions=self.functions, ir_version=10)

    def in_opset_6(self, modern):
        """There, a second operand lines up with the first at `axis`, and a slope lines up with the channels."""
        model = type(modern).FromString(modern.SerializeToString())
        model.opset_import[0].version = 6
        stored = {tensor.name: tensor for tensor in model.graph.initializer}
        for node in model.graph.node:
            if node.op_type in (*_BROADCASTING, "PRelu") and node.input[1] in stored:
                tensor = stored[node.input[1]]
                axis = self.values[node.input[0]].rank - len(tensor.dims)
                while len(tensor.dims) > 1 and tensor.dims[-1] == 1 and (node.op_type != "PRelu" or axis == 1):
                    tensor.dims.pop()
                if node.op_type != "PRelu" and tensor.dims:
                    node.attribute.append(helper.make_attribute("axis", axis))
            for flag in ("broadcast", "is_test"):
                if flag in _schema(f"{node.domain}.{node.op_type}".lstrip("."), 6).attributes:
                    node.attribute.append(helper.make_attribute(flag, 1))
        return model


def _all(nodes):
    for node in nodes:
        yield node
        for attribute in node.attribute:
            yield from _all(attribute.g.node)


def draw(seed):
    """The seeds take the operators in turn for the first one, so that a short run has them all."""
    builder, names, operators = Builder(seed), sorted(RECIPES), []
    builder.attempt(builder.start)
    wanted = builder.random.randint(1, 4)
    for turn in range(40):
        operator = names[seed % len(names)] if turn < 8 and not operators else builder.pick(names)
        if builder.attempt(lambda operator=operator: builder.extend(operator)):
            operators.append(operator)
        if len(operators) == wanted:
            break
    model = builder.finish()
    return Drawn(builder.in_opset_6(model) if builder.stated < 7 else model, model, operators)
