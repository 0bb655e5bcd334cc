"""The `[plant]` table of a site."""

import re
from datetime import time
from typing import Annotated, Any, Literal

import numpy as np
from pydantic import BeforeValidator, Field

from hmpc._base.schema import HOUR, SECOND, NonNegative, Number, Positive, Table
from plants._battery import Battery
from plants._readers.profile import Load

WATTS = {"W": 1.0, "kW": 1e3, "MW": 1e6}


def _time_of_day(value: object) -> int:
    found = re.fullmatch(r"([01]?\d|2[0-3]):([0-5]\d)(?::([0-5]\d))?", str(value))
    if not isinstance(value, str | time) or not found:
        raise ValueError('give a time of day from "00:00" to "23:59"')
    return int(found[1]) * HOUR + (60 * int(found[2]) + int(found[3] or 0)) * SECOND


class Rate(Table):
    """A price that holds every day from its time until the next rate's."""

    start: Annotated[int, BeforeValidator(_time_of_day)] = Field(alias="from")
    price: Number


class SiteSettings(Table):
    """The `[plant]` table of a site."""

    unit: Literal["W", "kW", "MW"] = "kW"  # of powers; energies are in its hours
    price_per: Literal["Wh", "kWh", "MWh"] | None = None  # by default the unit of energy
    battery: Battery
    solar: Load | None = None
    import_price: Any  # a number, a list of rates or a file's keys
    export_price: Any = 0.0
    import_limit: NonNegative = np.inf
    export_limit: NonNegative = np.inf
    shed_cost: Positive | None = None

    @property
    def price_factor(self) -> float:
        """Turns a price as given into one per unit of energy."""
        return WATTS[self.unit] / WATTS[self.price_per[:-1]] if self.price_per else 1.0
