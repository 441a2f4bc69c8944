"""The trusted base: the closed loop, and the conditions that are proved of it. It holds no heuristics."""
