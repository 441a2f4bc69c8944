"""Means, maxima and norms over sliding windows."""

import math
from fractions import Fraction
from functools import partial

import numpy as np

from adapters import limits
from adapters.formulas import real_power
from adapters.reader.operators.arithmetic import extreme
from adapters.reader.operators.call import Call, Unsupported, rule
from adapters.reader.operators.linear import window_layout
from adapters.reader.operators.reductions import pairwise, summed
from adapters.reader.tensor import Tensor, Value
from solvers.functions.powers import power_name
from solvers.graph import apply

_PADDING, _BEYOND = -1, -2  # with ceil_mode, the last window may reach beyond the padding


def _places(call: Call) -> np.ndarray:
    """[*windows, members]: where each member lies in the flattened spatial axes."""
    sizes = np.array(call.inputs[0].shape[2:])
    kernel = tuple(sizes) if call.operator.startswith("Global") else tuple(call.attributes["kernel_shape"])
    strides, dilations, spans, pads = window_layout(call, kernel)
    places = np.pad(np.arange(sizes.prod()).reshape(sizes), pads.T, constant_values=_PADDING)
    if call.attributes.get("ceil_mode"):
        last = -((spans - places.shape) // strides) * strides
        last -= strides * (last >= sizes + pads[0])  # no window starts after the data
        extra = np.maximum(last + spans - places.shape, 0)
        limits.allowed_shape(places.shape + extra)
        places = np.pad(places, [(0, count) for count in extra], constant_values=_BEYOND)
    view = np.lib.stride_tricks.sliding_window_view(places, tuple(spans))
    view = view[tuple(slice(None, None, step) for step in (*strides, *dilations))]
    limits.allowed_shape([*call.inputs[0].shape[:2], *view.shape])
    return view.reshape(*view.shape[: len(kernel)], -1)


def _raised(tensor: Tensor, exponent: Fraction) -> Tensor:
    return tensor.tape.map(lambda z: real_power(z, exponent) or apply(power_name(exponent), z), tensor)


@rule(*(f"{scope}{kind}Pool" for scope in ("", "Global") for kind in ("Average", "Max", "Lp")))
def _pool(call: Call) -> Value:
    places, data = _places(call), call.real().moved(lambda ids: ids.reshape(*ids.shape[:2], math.prod(ids.shape[2:])))
    inside = places >= 0
    if not inside.any(axis=-1).all():
        raise Unsupported("a window holds only padding")
    # Padding is read as another member of the same window, which leaves a maximum as it is.
    members = data.moved(lambda ids: ids[:, :, np.where(inside, places, places.max(axis=-1, keepdims=True))])
    padded = members.moved(lambda ids: np.where(inside, ids, call.tape.tensor(0.0).ids))
    if "Max" in call.operator:
        result = pairwise(partial(extreme, largest=True), members, [-1])
    elif "Lp" in call.operator:
        p = Fraction(call.attributes.get("p", 2))
        result = _raised(summed(_raised(padded.apply("abs"), p), [-1]), 1 / p)
    else:
        counted = places != _BEYOND if call.attributes.get("count_include_pad") else inside
        result = summed(padded, [-1]) / counted.sum(axis=-1, keepdims=True)
    return result.moved(lambda ids: ids[..., 0])
