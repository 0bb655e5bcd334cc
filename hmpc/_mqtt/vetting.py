"""What each node can make use of, by sender and kind. A simulated post needs none of this, as nobody else writes."""

from typing import Any, get_args

from hmpc._agents.agent import Agent
from hmpc._agents.forward import ForwardAgent, SweepTotals
from hmpc._agents.iteration import Turn
from hmpc._agents.message import Message
from hmpc._agents.node import Node
from hmpc._agents.scheme import Offer, Scheme
from hmpc._agents.supervisor_link import Answer, Correction, Progress, Report
from hmpc._agents.termination import CLAIM, ENDING
from hmpc._base.shapes import Array, Many, OneOf, like, point, vectors
from hmpc._base.statuses import Status
from hmpc._mqtt.payloads import Envelope
from hmpc._problem.problem import Problem
from hmpc._schemes.admm import Admm
from hmpc._schemes.impedance import Impedance
from hmpc._supervisors.mesh import MeshLink, MeshSupervisor
from hmpc._supervisors.supervisor import Supervisor
from hmpc._supervisors.time import TimeSupervisor
from hmpc._supervisors.zonal import Award, Summary, ZoneAggregator

_NUMBER = OneOf(float, int)


_HEADER = int, int, int, str, int, object, int, int, Many(tuple, int), bool, int, OneOf(None, int)
PARCEL = like(Envelope, like(Message, *_HEADER), int)


def bodies(node: Node, sender: int) -> dict[str, Any]:
    """The shape of the body of each kind of message that a node may get from this sender."""
    shapes: dict[str, Any] = {"query": None, "standby": Many(frozenset, str)}
    if isinstance(node, Supervisor):
        return shapes | _for_supervisor(node, sender)
    assert isinstance(node, Agent)
    if node.uplink and sender == node.uplink.supervisor:
        return shapes | _from_supervisor(node)
    if node.shift and sender in node.shift.incoming:
        shapes["shift"] = Array(node.shift.incoming[sender])
    return shapes | (_from_neighbour(node, sender) if sender in node.share.links else {})


def body_shape(shapes: dict[str, Any], message: Message) -> Any:
    shape = shapes.get(message.kind, OneOf())
    return shape.get(message.part, OneOf()) if isinstance(shape, dict) else shape


def _from_neighbour(agent: Agent, sender: int) -> dict[str, Any]:
    share, span = agent.share, agent.share.links[sender]
    schemes = [agent.scheme, *([agent.search] if isinstance(agent, ForwardAgent) and agent.search else [])]
    extra = OneOf(*(_extra(scheme, sender) for scheme in schemes))
    offer = like(Offer, Array(2, span.stop - span.start), extra, int)
    ahead = OneOf(None, point(len(share.variables_ahead), len(share.rows_ahead)))
    return {
        "offer": like(Turn, int, int, int, offer, bool, _NUMBER),
        "prices": Array(int((~share.is_copy[span]).sum())),
        "stiffness": OneOf(*(Array(*own.stiffness_shape(sender)) for own in schemes if isinstance(own, Impedance))),
        "agreement": {CLAIM: int, ENDING: OneOf(*get_args(Status))},
        "review": like(SweepTotals, int, *[_NUMBER] * 4, ahead),
        "verdict": like(SweepTotals, int, *[_NUMBER] * 4, OneOf(None, point(None, None))),
    }


def _extra(scheme: Scheme, sender: int) -> Any:
    if isinstance(scheme, Impedance):
        return OneOf(None, Array(*scheme.stiffness_shape(sender))), bool, bool
    return OneOf(None, _NUMBER) if isinstance(scheme, Admm) else None


def _from_supervisor(agent: Agent) -> dict[str, Any]:
    if isinstance(agent.uplink, MeshLink):
        answer = change = point(*map(len, agent.uplink.footprint.reaches))
    else:
        change = OneOf(None, Array(2, len(agent.measured.ends)))
        answer = like(Answer, point(*map(len, agent.measured.sight)), change, bool, bool, bool, change)
    return {"answer": OneOf(None, answer), "correction": like(Correction, int, OneOf(None, change), bool, bool)}


def _for_supervisor(node: Supervisor, sender: int) -> dict[str, Any]:
    ticket = int, int, int
    if sender == node.config.parent:
        return {"answer": OneOf(None, like(Award, ticket, point(None, None), bool))}
    if isinstance(node, MeshSupervisor):
        report = plan = vectors(*map(len, node.reaches[sender]))
    elif isinstance(node, TimeSupervisor | ZoneAggregator):
        sizes = tuple(map(len, node.assembler.owned[sender]))
        plan = point(*sizes)
        report = like(Report, vectors(*sizes), OneOf(None, plan))
    else:
        return {"report": like(Summary, ticket, Problem, Array(None))}
    return {"report": report, "progress": like(Progress, int, plan, _NUMBER)}
