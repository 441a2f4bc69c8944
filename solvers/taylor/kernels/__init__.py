"""The arithmetic of Taylor models, as kernels. Every rigorous bound of the engine is in here or in `functions`."""
