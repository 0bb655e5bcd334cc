"""The running totals of a run, and the summary that they end in."""

import statistics
from dataclasses import dataclass, field
from typing import Any

from hmpc._base.schema import SECOND
from sim._files.reader import FORMAT
from sim._loop import Loop, Step

STORES = "stores"


@dataclass
class Tally:
    """The running totals of a run. They are only numbers and text, so that a checkpoint can store them."""

    cost: float = 0.0
    seconds: list[float] = field(default_factory=list)  # in the controller, for each step
    counts: dict[str, int] = field(default_factory=dict)
    totals: dict[str, float] = field(default_factory=dict)
    statuses: dict[str, int] = field(default_factory=dict)
    price: float = 0.0  # of stored energy, in the first plan
    earlier_steps: int = 0  # that were taken by a release which did not count all messages
    deciding: int = 0  # ticks, in all
    stores: list[list[float]] = field(default_factory=list)  # as in the last step's record
    price_uncertainty: float | None = 0.0  # the largest, unless some step's is unknown
    work: dict[str, list[float]] = field(default_factory=dict)  # of each live node: its seconds, and its solves
    absences: dict[str, int] = field(default_factory=dict)  # the steps that each has missed

    @property
    def steps(self) -> int:
        return len(self.seconds)

    def add(self, loop: Loop, step: Step) -> None:
        decision = step.decision
        if not self.steps:
            self.price = loop.plant.price(decision.plan)
        self.cost += float(step.record.cost)
        self.seconds.append(round(step.seconds, 6))
        self.deciding += round(decision.elapsed * SECOND)
        self.stores = [[float(level), float(worth)] for level, worth in step.record.stores]
        if self.price_uncertainty is not None:
            uncertainty = step.price_uncertainty
            self.price_uncertainty = None if uncertainty is None else max(uncertainty, self.price_uncertainty)
        counts = {
            "updates": decision.updates,
            "messages_sent": decision.messages_sent,
            "messages_lost": decision.messages_lost,
            "messages_late": decision.messages_late,
            "supervisor_messages": decision.supervisor_messages,
            "bytes_sent": decision.bytes_sent,
            "reports_missed": decision.reports_missed,
            "unconverged_steps": not decision.converged,
            "fallback_steps": "previous" in decision.sources
            or ("supervisor" in decision.sources and decision.status != "supervisor"),
            "unsupervised_steps": len(loop.layout.hierarchy.levels) > 1 and not decision.warm_started,
            "silent_steps": 0 < decision.messages_sent == decision.messages_lost,
            "held_steps": decision.held,
            "overrun_steps": decision.overran,
            "solver_retries": decision.retries,
        }
        if decision.limits:
            counts["exceeded_steps"] = any(limit.exceeded_by for limit in decision.limits.values())
            self.totals["limits"] = len(decision.limits)
        peaks = {"largest_age": decision.age, **step.record.peaks}
        self.totals |= {key: max(self.totals.get(key, value), value) for key, value in peaks.items()}
        if readings := step.readings:
            counts["messages_dropped"] = readings.dropped
            self.absences |= {name: self.absences.get(name, 0) + 1 for name in readings.absent}
            for name, work in readings.work.items():
                self.work[name] = [old + new for old, new in zip(self.work.get(name, (0, 0)), work, strict=True)]
        self.counts = {key: self.counts.get(key, 0) + count for key, count in counts.items()}
        self.totals |= {key: self.totals.get(key, 0.0) + float(value) for key, value in step.record.totals.items()}
        self.statuses[decision.status] = self.statuses.get(decision.status, 0) + 1

    def summary(self, loop: Loop) -> dict[str, Any]:
        """With `STORES`, which is for comparisons alone."""
        stored, end = loop.plant.stored(), self.steps * loop.period
        energies = {"stored_at_start_mwh": loop.stored_at_start, "stored_mwh": stored, "energy_price": self.price}
        leftover = {STORES: self.stores, "leftover_price": statistics.fmean([store[1] for store in self.stores] or [0])}
        inputs = {"series": loop.plant._series_lines, "input_notes": [*loop.plant._input_cautions, *loop.link_cautions]}
        solves = {name: seconds / count for name, (seconds, count) in sorted(self.work.items()) if count}
        live = {"live": True, "solve_seconds": solves, "absent_steps": self.absences}
        return {
            "format": FORMAT,
            "cost": self.cost,
            "steps": self.steps,
            "agents": loop.layout.agents,
            **self.counts,
            **(from_version_1(self.earlier_steps) if self.earlier_steps else {}),
            **({"supervisor_links": loop.supervisor_links} if loop.supervisor_links else {}),
            **loop.timing,
            **({} if loop.live is None else live),
            "decision_seconds": self.deciding / (self.steps * SECOND),
            "step_seconds": statistics.median(self.seconds),
            **self.totals,
            **({} if stored is None else energies),
            **({"unit": loop.plant.facts()["unit"]} if loop.has_unit else {}),
            **({"equal_shares": True} if loop.shares_limits and loop.layout.settings["supervisor"] == "none" else {}),
            **({"unused_steps": unused} if (unused := loop.plant._unused_steps) else {}),
            **{key: "\n".join(dict.fromkeys(lines)) for key, lines in inputs.items() if lines},
            **(leftover if self.stores else {}),
            **({"price_uncertainty": self.price_uncertainty} if loop.plant.has_market else {}),
            "statuses": self.statuses,
            "events": [str(event) for event in loop.tables.event if event.at < end],
        }


def from_version_1(steps: int) -> dict[str, Any]:
    """The keys of a summary whose first steps were taken before all that nodes learn was a message."""
    unknown = ("supervisor_messages", "bytes_sent", "reports_missed", "silent_steps", "held_steps")
    return {**dict.fromkeys(unknown), "version_1_steps": steps}


def stored_credit(summary: dict[str, Any], central: dict[str, Any]) -> float:
    """The worth of the energy that a run left in store beyond what centralized MPC did, by the latter's last plan.

    A plant that records no worth for each store has one price for all.
    """
    if STORES in summary and STORES in central:
        pairs = zip(summary[STORES], central[STORES], strict=True)
        return float(sum((store[0] - level) * worth for store, (level, worth) in pairs))
    return float(central.get("energy_price", 0.0) * (summary.get("stored_mwh", 0.0) - central.get("stored_mwh", 0.0)))


def gap_percent(summary: dict[str, Any], central: dict[str, Any]) -> float | None:
    """How much more a run cost than centralized MPC, allowing for the energy left in store."""
    excess = summary["cost"] - central["cost"] - stored_credit(summary, central)
    if not central["cost"]:
        return None if excess else 0.0
    return float(100 * excess / abs(central["cost"]))
