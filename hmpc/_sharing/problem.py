"""The sharing problem: members with QPs of their own, and limits on the sums of their outputs."""

from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from hmpc._base.arrays import Floats, Ints, Sparse
from hmpc._problem.problem import Problem
from hmpc._problem.units import Units


class MemberProblem(NamedTuple):
    """One member's QP in one step. Its limited outputs are `C x + offsets`, by output and stage."""

    problem: Problem
    C: Sparse
    offsets: Floats
    inputs: Ints  # the variables that are applied, of all stages
    units: Callable[[Problem], Units]  # it chooses them


class SharedLimit(NamedTuple):
    """A limit on a sum, in each stage. `members` has, by name, which of each one's outputs counts."""

    name: str
    lower: Floats
    upper: Floats
    soft: float  # the cost per unit of excess and stage, or inf
    members: Mapping[str, int]

    def sides(self) -> dict[str, tuple[int, Floats]]:
        """Each of its rows `sign * sum <= capacity`, by name, with that sign and capacity."""
        sides = {f"max of {self.name}": (1, self.upper), f"min of {self.name}": (-1, -self.lower)}
        return {row: side for row, side in sides.items() if np.isfinite(side[1][0])}


class Placement(NamedTuple):
    """Where a member's or a limit's variables and rows are in the whole QP. A limit's variables are its excess."""

    variables: Ints | slice
    rows: Ints | slice


class SharingProblem(NamedTuple):
    """All members and limits of one step. No node sees the `whole` QP, which is only for the records."""

    members: Mapping[str, MemberProblem]
    limits: Sequence[SharedLimit]
    whole: Problem
    member_places: Mapping[str, Placement]
    limit_places: Sequence[Placement]
