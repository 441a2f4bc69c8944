"""Branch and bound over boxes, for any way of bounding a claim on them."""

from solvers.branch.boxes import Bounder, Verdicts
from solvers.branch.run import branch_and_bound

__all__ = ["Bounder", "Verdicts", "branch_and_bound"]
