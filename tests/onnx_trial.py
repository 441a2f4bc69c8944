"""One drawn model, read and then compared with a runtime's run of the original, at points on every thin branch."""

import copy
import itertools
import os
import warnings

import numpy as np
from onnx import helper
from onnx_graphs import CENTRE, WIDTH

import adapters
from adapters.comparison import rounding_noise
from adapters.reader.files import FLOATS
from adapters.reader.local_functions import without_functions
from adapters.reader.runtime import _in_float32
from adapters.reader.translation import translate
from adapters.request import ReadRequest
from certify.certificates.checker.points import evaluate as evaluate_in_arb
from solvers.errors import InputError
from solvers.evaluate import evaluate

_RANDOM = np.random.default_rng(0).uniform(-1, 1, (16, 3))
_INSIDE = np.array(list(itertools.product([False, True], repeat=3)))
POINTS = np.vstack([_RANDOM[:8], np.where(_INSIDE, CENTRE + _RANDOM[:8] * WIDTH / 2, _RANDOM[8:])])


def _runners(model):
    os.environ.setdefault("ORT_DISABLE_TELEMETRY", "1")
    import onnxruntime
    from onnx.reference import ReferenceEvaluator

    options = onnxruntime.SessionOptions()
    options.intra_op_num_threads, options.log_severity_level = 1, 4
    options.graph_optimization_level = onnxruntime.GraphOptimizationLevel.ORT_DISABLE_ALL

    def session(proto):
        return onnxruntime.InferenceSession(proto.SerializeToString(), options, enable_fallback=0)

    yield lambda: session(model), None
    yield lambda: session(_in_float32(copy.deepcopy(model))), np.float32  # for the types that lack a kernel
    if model.opset_import[0].version >= 13:  # the reference gives older operators their newest meaning
        yield lambda: ReferenceEvaluator(model), None


def _run(model, points):
    """By onnxruntime, or else by onnx's reference. None if neither runs it."""
    for start, layout in _runners(model):
        try:
            with warnings.catch_warnings(), np.errstate(all="ignore"):
                warnings.simplefilter("ignore")
                runner = start()
                rows = points.astype(layout or points.dtype)[:, None]
                return np.array([runner.run(None, {"x": row})[0].ravel() for row in rows], np.float64)
        except Exception:
            continue
    return None


def _differs(graph, kind, points, theirs):
    """Where the reading is undefined nothing is proved, and where it is at a tie it stands for both sides."""
    ours = evaluate(graph, points)
    if ours.shape != theirs.shape:
        return True
    with np.errstate(all="ignore"):
        gaps = np.where(np.isfinite(ours), np.nan_to_num(np.abs(ours - theirs), nan=np.inf, posinf=np.inf), 0)
        if (gaps <= 1e-6 * (1 + np.abs(np.nan_to_num(ours)))).all():
            return False
        wrong = gaps > 1e-6 + 32 * rounding_noise(graph, points, kind, 24, lambda: None)
    for row, column in zip(*np.nonzero(wrong), strict=True):
        ball = evaluate_in_arb([graph.output], graph.input, points[row])[graph.output][column]
        if ball.is_finite() and not ball.contains(float(theirs[row, column])):  # a tie makes the ball wide
            return True
    return False


def trial(drawn, whole=False):
    """ "same", "refused", "not run", "caught" (a difference that `load` itself refuses), or "DIFFERENT".

    The translation is tried alone, so that the comparison in `load` hides no fault. `whole` runs `load` in any case.
    """
    try:
        read = translate(without_functions(drawn.model), ReadRequest())
    except InputError:
        return "refused"
    kind = drawn.model.graph.input[0].type.tensor_type.elem_type
    points = POINTS.astype(helper.tensor_dtype_to_np_dtype(kind))
    theirs = _run(drawn.runnable, points)
    narrowest = max(read.float_type, FLOATS[1], key=lambda one: one.roundoff)  # some float64 kernels work in float32
    differs = theirs is not None and _differs(read.graph, narrowest, points.astype(np.float64), theirs)
    if differs or whole or theirs is None:
        try:
            adapters.load(drawn.model)
        except InputError as error:
            return "caught" if differs and "cannot run it" not in str(error) else "refused"
    return "not run" if theirs is None else "DIFFERENT" if differs else "same"
