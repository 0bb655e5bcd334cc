"""What a battery setpoint comes to at the meter. It works on single values and on arrays alike."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from plants._battery import Battery


class Conditions(NamedTuple):
    """A site's load, solar power and prices: the first columns of its forecast."""

    load: Any
    solar: Any
    import_price: Any
    export_price: Any


class Flows(NamedTuple):
    """The powers at a site's meter, and what they cost."""

    grid: Any  # positive for import
    curtailed: Any
    shed: Any
    bill: Any  # per hour
    cost: Any  # per hour: the bill, wear and shedding


@dataclass(frozen=True)
class Meter:
    """A site's power balance, with its battery and the limits of its grid connection.

    Battery power is positive for discharging. Prices are per unit of energy.
    """

    battery: Battery
    wear: float
    import_limit: float
    export_limit: float
    shed_cost: float
    demand_charge: float  # per unit of power

    def power_range(self, now: Conditions) -> tuple[Any, Any]:
        """The battery neither sheds load in order to charge, nor discharges what has nowhere to go."""
        power = self.battery.power
        spare, outlet = self.import_limit + now.solar - now.load, self.export_limit + now.load
        return -np.clip(spare, 0, power), np.clip(outlet, 0, power)

    def within_level(self, power: Any, level: Any, hours: float) -> Any:
        efficiency = self.battery.efficiency
        most = np.maximum(level - self.battery.minimum, 0) * efficiency / hours
        return np.minimum(np.maximum(power, (level - self.battery.energy) / efficiency / hours), most)

    def gain(self, power: Any, hours: float) -> Any:
        """The change in level."""
        return -hours * np.maximum(power * self.battery.efficiency, power / self.battery.efficiency)

    def flows(self, now: Conditions, power: Any, peak: float) -> Flows:
        """Solar is curtailed as far as the export limit demands, and further only if that lowers the bill.

        Under a demand charge, that never raises the month's `peak`.
        """
        net = now.load - now.solar - power
        least = np.clip(net, -self.export_limit, self.import_limit)
        most = np.clip(net + now.solar, -self.export_limit, self.import_limit)
        most = np.minimum(most, np.maximum(least, peak)) if self.demand_charge else most
        grid, bill = least, self._bill(now, least)
        for option in (np.clip(0, least, most), most):
            price = self._bill(now, option)
            grid, bill = np.where(price < bill, option, grid), np.minimum(price, bill)
        shed = np.maximum(net - grid, 0)
        return Flows(
            grid, np.maximum(grid - net, 0), shed, bill, bill + self.wear * np.abs(power) + self.shed_cost * shed
        )

    @staticmethod
    def _bill(now: Conditions, grid: Any) -> Any:
        return grid * np.where(grid > 0, now.import_price, now.export_price)
