"""Models to graphs, and graphs to ONNX. Internal: only what `certify` exports is public."""
