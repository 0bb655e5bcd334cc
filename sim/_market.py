"""Nodal prices, and what zones exchange and pay at their interfaces."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from hmpc._base.arrays import Ints


class Market:
    """The settlement of a grid in zones: each bus's price, and each pair of zones' exchange and payment.

    The plant's facts must have `buses` and `lines`, and its records `prices` and `flows` as details.
    """

    def __init__(self, facts: dict[str, Any], zone: Ints, hours: float) -> None:
        self._zones, self._hours, self._named = zone.tolist(), hours, facts.get("library") == "pandapower"
        self._buses = user_buses(facts)
        ends = np.array(facts["lines"], dtype=np.int64).reshape(-1, 2)
        self._ties = np.flatnonzero(zone[ends[:, 0]] != zone[ends[:, 1]])
        self._ends = ends[self._ties]
        self._pairs, self._pair = np.unique(np.sort(zone[self._ends]), axis=0, return_inverse=True)
        self._sign = np.where(zone[self._ends[:, 0]] < zone[self._ends[:, 1]], 1.0, -1.0)

    def prices(self, step: int, details: dict[str, Any]) -> Iterator[dict[str, Any]]:
        prices, marks = details["prices"], _marks(details, 1.0)
        for bus, name, position in self._buses:
            row = {"step": step, "bus": bus, "zone": self._zones[position], "price": prices[position], **marks}
            yield row | {"name": name} if self._named else row

    def exchanges(self, details: dict[str, Any]) -> list[list[Any]]:
        """For each pair of neighbours: both zones, the MW from the first to the second, what the second pays, and the
        MWh that their lines carry in either direction.

        Each line's real flow is paid at the mean of the prices at its two ends, so the zones share its congestion rent.
        """
        flows = self._sign * np.array(details["flows"])[self._ties]
        hours = details.get("hours", self._hours)
        payments = hours * flows * np.array(details["prices"])[self._ends].mean(axis=1)
        carried = hours * np.abs(flows)
        totals = (np.bincount(self._pair.ravel(), values).tolist() for values in (flows, payments, carried))
        return [[*pair, *values] for pair, *values in zip(self._pairs.tolist(), *totals, strict=True)]


def user_buses(facts: dict[str, Any]) -> list[tuple[Any, str, int]]:
    """Each bus as its user knows it: its id, its name if it has one, and its position, which several may share."""
    return facts.get("own_buses") or [(bus, "", position) for position, bus in enumerate(facts["buses"])]


def exchange_rows(step: int, details: dict[str, Any]) -> Iterator[dict[str, Any]]:
    """Each exchange as both of its zones see it."""
    for first, second, mw, payment, carried in details["exchanges"]:
        for zone, neighbour, sign in ((first, second, 1), (second, first, -1)):
            yield {
                "step": step,
                "zone": zone,
                "neighbour": neighbour,
                "export_mw": sign * mw,
                "payment": -sign * payment,
                **_marks(details, carried),
            }


def _marks(details: dict[str, Any], mwh: float) -> dict[str, Any]:
    """How far the price of that much energy can be trusted."""
    uncertainty = details["price_uncertainty"]
    return {"converged": details["converged"], "uncertainty": None if uncertainty is None else mwh * uncertainty}
