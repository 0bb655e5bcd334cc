"""The `[plant]` table of a site."""

from typing import Any, Literal

import numpy as np

from hmpc._base.schema import NonNegative, Positive, Table
from plants._battery import Battery
from plants._readers.profile import Load

WATTS = {"W": 1.0, "kW": 1e3, "MW": 1e6}


class SiteSettings(Table):
    """The `[plant]` table of a site."""

    unit: Literal["W", "kW", "MW"] = "kW"  # of powers; energies are in its hours
    price_per: Literal["Wh", "kWh", "MWh"] | None = None  # by default the unit of energy
    battery: Battery
    solar: Load | None = None
    import_price: Any  # a number, a list of rates or a file's keys
    export_price: Any = 0.0
    demand_charge: NonNegative = 0.0  # per unit of power, on each month's highest import
    import_limit: NonNegative = np.inf
    export_limit: NonNegative = np.inf
    shed_cost: Positive | None = None

    @property
    def price_factor(self) -> float:
        """Turns a price as given into one per unit of energy."""
        return WATTS[self.unit] / WATTS[self.price_per[:-1]] if self.price_per else 1.0
