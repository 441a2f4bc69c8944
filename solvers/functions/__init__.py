"""The elementwise functions. Each is declared once: value, derivative, range and Taylor series."""

from solvers.functions.base import Function
from solvers.functions.elementary import Atan, Erf, Exp, Gauss, Log, Reciprocal, Sinusoid, Sqrt, Square
from solvers.functions.kinks import Abs, Elu, Relu, Step
from solvers.functions.sigmoids import Bell, Softplus, Squash

FUNCTIONS: dict[str, Function] = {
    function.name: function
    for function in (
        Squash("tanh", slope="tanh_slope", scale=1.0, shift=0.0),
        Squash("sigmoid", slope="sigmoid_slope", scale=0.5, shift=0.5),
        Bell("tanh_slope", scale=1.0),
        Bell("sigmoid_slope", scale=0.5),
        Sinusoid("sin", quarter_turns=0),
        Sinusoid("cos", quarter_turns=1),
        Softplus("softplus"),
        Exp("exp"),
        Log("log"),
        Sqrt("sqrt"),
        Reciprocal("reciprocal"),
        Square("square"),
        Atan("atan"),
        Erf("erf"),
        Gauss("erf_slope"),
        Relu("relu"),
        Abs("abs"),
        Step("step"),
        Elu("elu"),
    )
}
