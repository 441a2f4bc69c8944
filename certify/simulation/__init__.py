"""Trajectories, resting points and volumes, in plain floats. Nothing here is proof."""
