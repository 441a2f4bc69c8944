"""The elementwise functions. Each is declared once: value, derivative, range and Taylor series."""

import copyreg
from fractions import Fraction

from solvers.functions.base import Function
from solvers.functions.elementary import Atan, Erf, Exp, Gauss, Log, Reciprocal, Sinusoid, Sqrt, Square
from solvers.functions.kinks import Abs, Elu, Relu, Step
from solvers.functions.powers import PREFIX, Power
from solvers.functions.sigmoids import Bell, Softplus, Squash


class _Functions(dict[str, Function]):
    """Lists the fixed functions. A power, such as "power 8/5", is made when first looked up, and is not listed."""

    def __missing__(self, name: str) -> Function:
        if not name.startswith(PREFIX):
            raise KeyError(name)
        return _POWERS.setdefault(name, Power(Fraction(name.removeprefix(PREFIX))))


_POWERS: dict[str, Function] = {}
FUNCTIONS = _Functions(
    (function.name, function)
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
)


def _named(name: str) -> Function:
    return FUNCTIONS[name]


# Functions compare by identity, so a pickle holds only the name.
for _kind in {Power, *map(type, FUNCTIONS.values())}:
    copyreg.pickle(_kind, lambda function: (_named, (function.name,)))
