"""The rows and lines that each step adds to the output files."""

from collections.abc import Iterator
from typing import Any

from hmpc._base.schema import SECOND
from sim._files.journal import Journal
from sim._files.live import record_delays
from sim._files.names import DETAILS, DEVICES, EXCHANGES, LIMITS, MESSAGES, PRICES, STEPS
from sim._loop import Loop, Step
from sim._market import exchange_rows

_DETAILED_STEPS = 336  # two weeks of hours; more would not show in a picture
_TIMELINE = 5000  # updates and messages kept of a step


def record(journal: Journal, loop: Loop, step: Step, log_messages: bool) -> None:
    decision, number = step.decision, step.number
    start, end = number * loop.period, (number + 1) * loop.period
    events = [str(event) for event in loop.tables.event if event.at < end and start < event.until]
    row = {"step": number, "time": loop.plant.time(number, loop.period), "cost": float(step.record.cost)}
    row |= {"updates": decision.updates, **step.record.columns}
    row |= {
        "status": decision.status,
        "source": "+".join(sorted(set(decision.sources))),
        "warm_started": decision.warm_started,
        "disagreement": decision.disagreement,
        "decision_seconds": decision.elapsed,
        "messages_sent": decision.messages_sent,
        "messages_lost": decision.messages_lost,
        "solver_retries": decision.retries,
        "events": "; ".join(events),
        "supervisor_messages": decision.supervisor_messages,
        "bytes_sent": decision.bytes_sent,
        "reports_missed": decision.reports_missed,
        "messages_late": decision.messages_late,
        "age": decision.age,
    }
    if step.readings:
        row |= {"absent": "; ".join(step.readings.absent), "messages_dropped": step.readings.dropped}
    record_delays(journal, step)
    journal.rows(DEVICES, ({"step": number, **device} for device in step.record.devices))
    journal.rows(LIMITS, _limits(step))
    if number == 0:
        journal.lines(DETAILS, [_header(loop)])
    details = {"step": number, **step.record.details, "sources": decision.sources, "history": decision.history}
    if loop.market is not None:
        details |= {"converged": decision.converged, "price_uncertainty": step.price_uncertainty}
        details["exchanges"] = loop.market.exchanges(details)
        journal.rows(PRICES, loop.market.prices(number, details))
        journal.rows(EXCHANGES, exchange_rows(number, details))
    if number < _DETAILED_STEPS:
        # The controller hears of an event within a step only in the next.
        if number == min(1, loop.steps - 1) or any(abs(event.at - start) < loop.period for event in loop.tables.event):
            details["activity"], details["acted"] = decision.activity[:_TIMELINE], decision.acted
            details["kinds"] = [message.kind for message in decision.transmissions[:_TIMELINE]]
        journal.lines(DETAILS, [details])
    if log_messages:
        journal.lines(MESSAGES, _messages(step))
    journal.rows(STEPS, [row])


def _limits(step: Step) -> Iterator[dict[str, Any]]:
    for name, limit in step.decision.limits.items():
        values = {key: float(getattr(limit, key)[0]) for key in ("total", "min", "max", "price")}
        yield {"step": step.number, "limit": name, **values, "exceeded_by": "; ".join(limit.exceeded_by)}


def _messages(step: Step) -> Iterator[dict[str, Any]]:
    """Times count from the start of the step, so that they keep their digits however long the run is."""
    for message in step.decision.transmissions:
        yield {
            "step": step.number,
            "sender": message.sender,
            "receiver": message.receiver,
            "sent": message.sent,
            "arrived": message.arrived,
            "lost": message.arrived is None,
            "kind": message.kind,
            "bytes": message.bytes,
        }


def _header(loop: Loop) -> dict[str, Any]:
    layout = loop.layout
    return {
        "scenario": loop.scenario.name,
        "kind": loop.tables.plant.get("kind", "custom"),
        "step_hours": loop.period / SECOND / 3600,
        "notes": loop.notes,
        "plant": loop.plant.facts(),
        "control": layout.settings,
        "run": loop.tables.run.model_dump(mode="json", exclude_none=True),
        "load": loop.tables.load,
        "network": loop.tables.network,
        "agents": layout.agents,
        "zone": layout.zone,
        "events": [
            [str(event), event.at / loop.period, event.duration and event.until / loop.period]
            for event in loop.tables.event
        ],
    }
