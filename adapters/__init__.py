"""Models to graphs, and graphs to ONNX. Internal: only what `certify` exports is public."""

from adapters.closed_forms import Elm, Polynomial
from adapters.export import save, to_onnx
from adapters.loading import load
from adapters.model import LoadedModel

__all__ = ["Elm", "LoadedModel", "Polynomial", "load", "save", "to_onnx"]
