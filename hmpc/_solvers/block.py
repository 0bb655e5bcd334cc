"""The solver for blocks that mostly have equalities only and a positive cost on every variable."""

from hmpc._solvers.equality import EqualitySolver
from hmpc._solvers.solver import Solver


class BlockSolver(Solver):
    """A `Solver` that first tries factors without pivoting, which have less fill."""

    def __init__(self, name: str = "piqp", final: bool = False) -> None:
        super().__init__(name, final)
        self._direct.insert(0, EqualitySolver(pivoting=False))
