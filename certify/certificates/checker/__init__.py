"""The second checker: Taylor models in NumPy for boxes and Arb for points, with none of the engine's bounding code.

`hints` only proposes, and cannot make a false claim pass. The other modules are trusted.
"""
