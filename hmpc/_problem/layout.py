"""How a problem was split, for users to look at."""

from dataclasses import dataclass
from typing import Any, NamedTuple

from hmpc._base.arrays import Ints
from hmpc._problem.problem import Problem


class Level(NamedTuple):
    """The size of one grid."""

    variables: int
    rows: int
    stages: int
    places: int
    agents: int  # 0 where it is solved centrally

    @staticmethod
    def of(problem: Problem, agents: int) -> "Level":
        return Level(len(problem.q), len(problem.lower), problem.stages, problem.places, agents)


@dataclass(frozen=True)
class Hierarchy:
    """The grids of a controller, the finest first. It prints as a table."""

    levels: tuple[Level, ...]

    def __str__(self) -> str:
        lines = [f"{'level':>5} {'variables':>10} {'rows':>10} {'stages':>7} {'places':>7}  solved by"]
        for number, (variables, rows, stages, places, agents) in enumerate(self.levels):
            solver = f"{agents} agents" if agents > 1 else "one solve"
            lines.append(f"{number:>5} {variables:>10,} {rows:>10,} {stages:>7,} {places:>7,}  {solver}")
        return "\n".join(lines)


@dataclass(frozen=True, eq=False)
class Layout:
    """How a controller has split its problem. Agent `block * zones + zone` has that block of that zone.

    Attributes:
        settings: With every default filled in.
        zone: The zone of each place.
        block: The block of each stage.
        agents: How many there are.
        links: How many values each pair of neighbours shares.
        hierarchy: The size of each grid.
    """

    settings: dict[str, Any]
    zone: Ints
    block: Ints
    agents: int
    links: dict[tuple[int, int], int]
    hierarchy: Hierarchy
