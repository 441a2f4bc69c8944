"""ONNX's message classes, without the rest of its package.

`import onnx` takes longer than a whole small proof, nearly all of it in ml_dtypes. The generated module that defines
the messages needs only protobuf, which hands out the same classes however often that module runs.
"""

import importlib
import importlib.machinery
import importlib.util
import sys
from types import ModuleType
from typing import TYPE_CHECKING

_MODULE = "onnx.onnx_ml_pb2"


def _messages() -> ModuleType:
    package = None if "onnx" in sys.modules else importlib.util.find_spec("onnx")
    spec = package and importlib.machinery.PathFinder.find_spec(_MODULE, package.submodule_search_locations)
    if spec is None or spec.loader is None:
        return importlib.import_module(_MODULE)
    module = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(module)
    return module


if TYPE_CHECKING:
    import onnx as pb
else:
    pb = _messages()

__all__ = ["pb"]
