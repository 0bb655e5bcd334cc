"""The running totals of a run, and the summary that they end in."""

import statistics
from dataclasses import dataclass, field
from typing import Any

from sim._files.result import FORMAT
from sim._loop import Loop, Step


@dataclass
class Tally:
    """It holds only numbers and text, so that a checkpoint can store it."""

    cost: float = 0.0
    seconds: list[float] = field(default_factory=list)  # in the controller, for each step
    counts: dict[str, int] = field(default_factory=dict)
    totals: dict[str, float] = field(default_factory=dict)
    statuses: dict[str, int] = field(default_factory=dict)
    price: float = 0.0  # of stored energy, in the first plan
    earlier_steps: int = 0  # that were taken by a release which did not count all messages

    @property
    def steps(self) -> int:
        return len(self.seconds)

    def add(self, loop: Loop, step: Step) -> None:
        decision = step.decision
        if not self.steps:
            self.price = loop.plant.price(decision.plan)
        self.cost += float(step.record.cost)
        self.seconds.append(round(step.seconds, 6))
        counts = {
            "updates": decision.updates,
            "messages_sent": decision.messages_sent,
            "messages_lost": decision.messages_lost,
            "supervisor_messages": decision.supervisor_messages,
            "bytes_sent": decision.bytes_sent,
            "reports_missed": decision.reports_missed,
            "unconverged_steps": not decision.converged,
            "fallback_steps": "previous" in decision.sources
            or ("supervisor" in decision.sources and decision.status != "supervisor"),
            "unsupervised_steps": len(loop.layout.hierarchy.levels) > 1 and not decision.warm_started,
            "solver_retries": decision.retries,
        }
        self.counts = {key: self.counts.get(key, 0) + count for key, count in counts.items()}
        self.totals |= {key: self.totals.get(key, 0.0) + float(value) for key, value in step.record.totals.items()}
        self.statuses[decision.status] = self.statuses.get(decision.status, 0) + 1

    def summary(self, loop: Loop) -> dict[str, Any]:
        stored, end = loop.plant.stored(), self.steps * loop.period
        return {
            "format": FORMAT,
            "cost": self.cost,
            "steps": self.steps,
            **self.counts,
            **(from_version_1(self.earlier_steps) if self.earlier_steps else {}),
            **({"supervisor_links": loop.supervisor_links} if loop.supervisor_links else {}),
            "step_seconds": statistics.median(self.seconds),
            **self.totals,
            **({} if stored is None else {"stored_mwh": stored, "energy_price": self.price}),
            "statuses": self.statuses,
            "events": [str(event) for event in loop.tables.event if event.at < end],
        }


def from_version_1(steps: int) -> dict[str, Any]:
    """The keys of a summary whose first steps were taken before all that nodes learn was a message."""
    return {"supervisor_messages": None, "bytes_sent": None, "reports_missed": None, "version_1_steps": steps}


def gap_percent(summary: dict[str, Any], central: dict[str, Any]) -> float | None:
    """How much more a run cost than centralized MPC, with the energy left in store at the central price."""
    owed = central.get("energy_price", 0.0) * (central.get("stored_mwh", 0.0) - summary.get("stored_mwh", 0.0))
    excess = summary["cost"] - central["cost"] + owed
    if not central["cost"]:
        return None if excess else 0.0
    return float(100 * excess / abs(central["cost"]))
