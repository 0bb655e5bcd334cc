"""The messages between a limit's supervisor and its children, which are members or lower supervisors.

A row is one side of a limit, written as `sign * sum <= capacity`. Arrays go by the rows that the child is under, and
then by stage.

proposal      upward: what some of the child's plans would use, and what they cost
prices        downward: a request for one more plan
grant         downward: the mixture of plans to follow, and an allowance
confirmation  upward: the allowance that is now in force
dismissal     downward: the child was too late, and goes on within the allowance that it has
"""

from typing import NamedTuple

from hmpc._base.arrays import Floats
from hmpc._base.records import record


@record("Columns")
class Columns(NamedTuple):
    """Plans as the columns of a linear program. The members of one group get the same weights."""

    rows: tuple[str, ...]
    usage: Floats  # by group, plan, row and stage. The first plan keeps the allowances, and the last is the newest
    costs: Floats  # by group and plan


@record("Capacity", unbounded=("soft",))
class Capacity(NamedTuple):
    """One row of the linear program."""

    available: Floats  # by stage
    soft: float
    size: float  # of all its members' outputs together
    typical: float  # price
    price: Floats  # the present one, by stage


@record("Proposal")
class Proposal(NamedTuple):
    """A child's plans, after so many solves."""

    number: int
    columns: tuple[Columns, ...]
    held: Floats  # the allowance
    reserved: Floats  # the part of it that belongs to members who take no part
    idle: Floats  # the usage with all inputs at rest, or more where it cannot keep to its part
    size: Floats  # of the output, by row
    compliance: Floats  # by row: how far the usage moves at most for a unit of price
    residual: float  # of the optimality conditions, relative to typical sizes
    complete: bool  # whether all members below take part
    can_rest: bool  # whether all of those could leave their inputs at rest
    inner: dict[str, Capacity]  # the rows of lower supervisors


@record("Prices")
class Prices(NamedTuple):
    """The prices for the solve with this number, by the name of each row that concerns the child."""

    number: int
    prices: dict[str, Floats]
    weights: tuple[Floats, ...] = ()  # of the mixture to start from, as in a grant. By default it is the newest plan


@record("Grant")
class Grant(NamedTuple):
    """An allowance. Grants have numbers of their own, and the `final` one needs no confirmation."""

    number: int
    weights: tuple[Floats, ...]  # for each of the last proposal's `columns`, by group and plan
    allowance: Floats
    planned: Floats  # its part of the limits if all follow the mixture. Its next plan starts within this
    final: bool
    optimal: bool  # whether the mixture is
    prices: dict[str, Floats]  # for a lower supervisor to keep


@record("Confirmation")
class Confirmation(NamedTuple):
    """The most that a child can still use, after the grant with this number."""

    number: int
    held: Floats
