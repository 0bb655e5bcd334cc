"""`solve_qp`: any convex QP, solved by the controller's agents."""

from hmpc._qp.solution import Solution
from hmpc._qp.solve import solve_qp

__all__ = ["Solution", "solve_qp"]
