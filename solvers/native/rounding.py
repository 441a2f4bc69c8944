"""The constants that account for rounding. With u = 2⁻⁵³, one operation errs by at most u |result| + 2⁻¹⁰⁷⁴."""

ULP = 2.0**-52
"""2u. A sum or dot product of n terms errs by at most n ULP Σ|terms|, in any order, fused or not."""

ROUND = 2.0**-46
"""128u: the relative error of any chain of up to 100 operations, measured against the sum of absolute values."""

LIBRARY = 2.0**-48
"""32u: the relative error allowed to exp, log, sin, cos, atan and erf, with a few operations on top."""

UP = 1 + 2.0**-30
"""Lifts a computed sum or product of up to 2²² non-negative terms above the exact one."""

TINY = 2.0**-500
"""Covers every underflow in one kernel, with room to spare. Its square is still a normal number."""

SMALLEST_RADIUS = 2.0**-60
"""Radii are at least this, so that their powers do not underflow."""
