"""A graph evaluated in Arb ball arithmetic, as the reference for the engine's bounds."""

from fractions import Fraction

from flint import arb, ctx

from solvers.graph import Affine, Apply, Concat, Constant, Product, Select, Sum, walk

ctx.prec = 400

FUNCTIONS = {
    "tanh": arb.tanh,
    "sigmoid": lambda z: (1 + (z / 2).tanh()) / 2,
    "tanh_slope": lambda z: z.sech() * z.sech(),
    "sigmoid_slope": lambda z: (z / 2).sech() * (z / 2).sech() / 4,
    "sin": arb.sin,
    "cos": arb.cos,
    "softplus": lambda z: z + (-z).exp().log1p() if z > 0 else z.exp().log1p(),
    "exp": arb.exp,
    "log": arb.log,
    "sqrt": arb.sqrt,
    "reciprocal": lambda z: 1 / z,
    "square": lambda z: z * z,
    "atan": arb.atan,
    "erf": arb.erf,
    "erf_slope": lambda z: 2 * (-z * z).exp() / arb.pi().sqrt(),
    "relu": lambda z: z if z > 0 else arb(0),
    "abs": abs,
    "step": lambda z: arb(1) if z > 0 else arb(0) if z < 0 else arb(0.5, 0.49),
    "elu": lambda z: z if z > 0 else z.expm1(),
}


def reference(name):
    if not name.startswith("power "):
        return FUNCTIONS[name]
    top, bottom = Fraction(name.removeprefix("power ")).as_integer_ratio()
    return lambda z: z ** (arb(top) / bottom) if z > 0 else arb(0)


def exact(output, point):
    values = {}
    for node in walk([output]):
        args = [values[arg] for arg in node.args]
        match node:
            case Constant():
                values[node] = [arb(v) for v in node.values.tolist()]
            case Affine():
                rows = zip(node.weight.tolist(), node.bias.tolist(), strict=True)
                values[node] = [sum((w * v for w, v in zip(row, args[0], strict=True)), arb(b)) for row, b in rows]
            case Sum():
                values[node] = [a + b for a, b in zip(*args, strict=True)]
            case Product():
                values[node] = [a * b for a, b in zip(*args, strict=True)]
            case Apply():
                values[node] = [reference(node.function.name)(z) for z in args[0]]
            case Select():
                values[node] = [args[0][i] for i in node.indices]
            case Concat():
                values[node] = [v for arg in args for v in arg]
            case _:
                values[node] = [arb(v) for v in point]
    return values[output]


def exact_gradient(output, point):
    """By central differences with a step of 2⁻¹⁵⁰, so that it owes nothing to `differentiate`."""
    step = arb(2) ** -150

    def moved(axis, sign):
        return exact(output, [arb(v) + (sign * step if i == axis else 0) for i, v in enumerate(point)])[0]

    return [(moved(axis, 1) - moved(axis, -1)) / (2 * step) for axis in range(len(point))]
