"""The options of a check, as keywords of any public function."""

import inspect
from collections.abc import Callable, Collection
from functools import wraps
from typing import Any, TypeVar, cast

from certify.support.arguments import public
from certify.verification.options import OPTIONS

Function = TypeVar("Function", bound=Callable[..., Any])


def takes_options(names: Collection[str], **defaults: Any) -> Callable[[Function], Function]:
    """Lets `**options` hold just these, and lists them in the signature and the docstring for `help` and editors."""

    def decorate(function: Function) -> Function:
        signature = inspect.signature(function)
        parameters = [one for one in signature.parameters.values() if one.kind != one.VAR_KEYWORD]
        lines = [inspect.getdoc(function) or ""]
        for name in (name for name in names if name not in signature.parameters):
            default = defaults.get(name, OPTIONS[name].default)
            parameters.append(inspect.Parameter(name, inspect.Parameter.KEYWORD_ONLY, default=default))
            lines.append(f"    {name}: {OPTIONS[name].metadata['help']}.")

        @wraps(function)
        def called(*args: Any, **keywords: Any) -> Any:
            __tracebackhide__ = True  # for pytest
            if unknown := keywords.keys() - {one.name for one in parameters}:
                raise TypeError(f"{function.__name__}() got an unexpected keyword argument {min(unknown)!r}")
            return function(*args, **defaults | keywords)

        vars(called)["__signature__"], called.__doc__ = signature.replace(parameters=parameters), "\n".join(lines)
        return cast(Function, public(called))

    return decorate
