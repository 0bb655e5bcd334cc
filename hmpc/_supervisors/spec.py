"""The specification of a supervisor: what it supports, and how its nodes are made."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass

from hmpc._agents.supervisor_link import SupervisorLink
from hmpc._base.arrays import Floats
from hmpc._base.network import SUPERVISOR, Channel, round_trip
from hmpc._base.settings import ResolvedSettings
from hmpc._decomposition.decomposition import Decomposition
from hmpc._problem.layout import Level
from hmpc._problem.problem import Problem
from hmpc._supervisors.supervisor import Supervisor, SupervisorConfig


@dataclass(frozen=True, eq=False)
class SupervisorTree:
    """The supervisors of a controller, and each agent's link to the one that it reports to."""

    supervisors: Sequence[Supervisor] = ()
    uplinks: Sequence[SupervisorLink] = ()
    levels: Callable[[], list[Level]] = list  # gives the sizes of their problems, for `Layout.hierarchy`


@dataclass(frozen=True, eq=False)
class SupervisorContext:
    """All that supervisors are made from."""

    problem: Problem  # a typical one, scaled. Later steps have other vectors
    units: tuple[Floats, Floats]  # by which its variables and its rows were divided
    decomposition: Decomposition
    settings: ResolvedSettings
    channel: Channel  # for estimates of delays and solve times

    def config(
        self,
        address: int = SUPERVISOR,
        children: Mapping[int, int] | None = None,
        height: int = 1,
        top: int = 1,
        variables: int = 0,
    ) -> SupervisorConfig:
        """The configuration of a supervisor. By default it is the only one, and all agents report to it.

        `children` has the host of each node below it. Half of the agents' wait is for reports to reach the `top`.
        `variables` is an estimate of the size of the problem there.
        """
        settings, channel, shares = self.settings, self.channel, self.decomposition.shares
        children = children or {share.agent: share.agent for share in shares}
        host = address if address < 0 else min(children)
        return SupervisorConfig(
            address=address,
            host=host,
            children=list(children),
            round_trips={child: round_trip(channel, host, other) for child, other in children.items()},
            cutoff=(settings.answer_wait - channel.solve_time(SUPERVISOR, variables)) * (height + 1) // (2 * (top + 1)),
            height=height,
            deadline=settings.deadline,
            budget=settings.budget,
            tolerance=settings.tolerance,
            child_time=2
            * max(channel.solve_time(host, len(shares[max(host, 0)].variables)) for host in children.values()),
            answer_by=settings.answer_wait,
            every=settings.supervisor_every,
            solve_limit=settings.solve_limit,
        )

    def uplinks(self, reports_plan: bool, variables: int = 0) -> list[SupervisorLink]:
        """Links on which each agent reports its whole subproblem to the top, and with `reports_plan` its last plan."""
        solve_time = self.channel.solve_time(SUPERVISOR, variables)
        return [SupervisorLink(share, SUPERVISOR, solve_time, reports_plan) for share in self.decomposition.shares]


class SupervisorSpec:
    """A supervisor's entry in the table. A subclass gives `build`, and overrides what differs from these defaults."""

    needs_zones = False
    supports_groups = False

    def build(self, context: SupervisorContext) -> SupervisorTree:
        """Make the nodes."""
        return SupervisorTree()

    def update(self, tree: SupervisorTree, context: SupervisorContext) -> SupervisorTree:
        """The nodes after values in the matrices have changed. Any that is made anew gets its forerunner's memory."""
        return self.build(context)
