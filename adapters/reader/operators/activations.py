"""Elementwise functions. Those that the graph lacks are built exactly from those that it has."""

from collections.abc import Callable

from adapters import formulas
from adapters.reader.operators.call import Call, Unsupported, rule
from adapters.reader.tensor import Value
from solvers.graph import Node, apply, constant, maximum, minimum, power

_DIRECT = ("Tanh", "Sigmoid", "Softplus", "Relu", "Sin", "Cos", "Exp", "Log", "Sqrt", "Reciprocal", "Atan", "Erf")


def _hard_sigmoid(line: Node) -> Node:
    return minimum(maximum(line, 0.0), 1.0)


_COMPOSED: dict[str, Callable[[Node], Node]] = {
    "Tan": lambda z: apply("sin", z) / apply("cos", z),
    **{name.capitalize(): formula for name, formula in formulas.COMPOSED.items()},
    "Softsign": lambda z: z / (apply("abs", z) + 1.0),
    "Mish": lambda z: z * apply("tanh", apply("softplus", z)),
    "HardSwish": lambda z: z * _hard_sigmoid(z / 6.0 + 0.5),
}


@rule(*_DIRECT)
def _direct(call: Call) -> Value:
    return call.real().apply(call.operator.lower())


@rule(*_COMPOSED)
def _composed(call: Call) -> Value:
    return call.tape.map(_COMPOSED[call.operator], call.real())


def _scaled_below_zero(z: Node, below: Node, factor: Node | float) -> Node:
    """z above zero and factor * below beneath it, where `below` equals z above zero."""
    positive = apply("relu", z)
    return below * factor + (positive - positive * factor)


@rule("LeakyRelu", "PRelu")
def _leaky_relu(call: Call) -> Value:
    slope = call.real(1) if call.operator == "PRelu" else call.number("alpha", 0.01)
    return call.tape.map(lambda z, factor: _scaled_below_zero(z, z, factor), call.real(), slope)


def _elu(z: Node, alpha: float) -> Node:
    return apply("elu", z) if alpha == 1 else _scaled_below_zero(z, apply("elu", z), alpha)


@rule("Elu")
def _plain_elu(call: Call) -> Value:
    return call.tape.map(lambda z: _elu(z, call.number("alpha", 1.0)), call.real())


@rule("Selu")
def _selu(call: Call) -> Value:
    alpha, gamma = call.number("alpha", 1.6732632423543772), call.number("gamma", 1.0507009873554805)
    return call.tape.map(lambda z: _elu(z, alpha) * gamma, call.real())


@rule("Celu")
def _celu(call: Call) -> Value:
    alpha = call.number("alpha", 1.0)
    if alpha <= 0:
        raise Unsupported("its alpha is not positive")
    return (call.real() / alpha).apply("elu") * alpha


@rule("HardSigmoid")
def _clipped_line(call: Call) -> Value:
    return call.tape.map(_hard_sigmoid, call.real() * call.number("alpha", 0.2) + call.number("beta", 0.5))


@rule("Swish")
def _swish(call: Call) -> Value:
    return call.real() * (call.real() * call.number("alpha", 1.0)).apply("sigmoid")


def _gelu(z: Node) -> Node:
    return z * (apply("erf", z * apply("sqrt", constant(0.5))) + 1.0) * 0.5


def _tanh_gelu(z: Node) -> Node:
    """With √(2 / π) = √(0.5 / atan 1), and 0.044715 as a ratio since it is no float."""
    cubic = z + power(z, 3) * (constant(44715.0) / 1e6)
    return z * (apply("tanh", cubic * apply("sqrt", 0.5 / apply("atan", constant(1.0)))) + 1.0) * 0.5


@rule("Gelu")
def _either_gelu(call: Call) -> Value:
    return call.tape.map(_tanh_gelu if call.attributes.get("approximate") == "tanh" else _gelu, call.real())


@rule("Dropout")
def _dropout(call: Call) -> Value:
    if call.has(2) and call.known(2).any():
        raise Unsupported("it is in training mode")
    return call.real()
