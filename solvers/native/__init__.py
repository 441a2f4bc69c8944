"""Vectorised machine code from Python: kernels are traced on `Lane` values and compiled by LLVM."""
