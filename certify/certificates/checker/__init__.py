"""The second checker: Arb ball arithmetic, with none of the engine's bounding code.

Trust rests on `models`, `functions`, `boxes` and `checker`. `hints` only proposes, and cannot make a false claim pass.
"""
