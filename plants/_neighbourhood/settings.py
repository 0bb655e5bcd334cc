"""The `[plant]` table of a neighbourhood, and one home's keys."""

from typing import Annotated, Any

from pydantic import Field

from hmpc._base.schema import Count, Index, NonNegative, Positive, Table
from hmpc._base.settings import MAX_AGENTS
from plants._readers.profile import Load

_RATES = [{"from": time, "price": price} for time, price in (("07:00", 0.25), ("17:00", 0.4), ("22:00", 0.12))]


class Home(Table):
    """One home. A size of 0 leaves a device out."""

    name: Annotated[str, Field(min_length=1)]
    feeder: str = ""
    load: NonNegative = 0.0  # kW, at the peak of `[load]`
    column: str = ""  # of the file of `[load]`, with this home's own load in kW
    solar: NonNegative = 0.0  # kW, at the peak of `[plant.solar]`
    battery: NonNegative = 0.0  # kWh
    battery_power: NonNegative = 5.0  # kW
    car: NonNegative = 0.0  # kW, of its charger
    car_energy: NonNegative = 25.0  # kWh, the most that it needs on arrival
    heat_pump: NonNegative = 0.0  # kW, electric


class NeighbourhoodSettings(Table):
    """The `[plant]` table of a neighbourhood."""

    homes: Any = 24  # a count, a file, or a list of tables
    homes_seed: Index = 0  # the run's own seed draws the loads and the cars' trips
    feeders: Annotated[Count, Field(le=MAX_AGENTS)] | None = None  # for homes that come from a count
    transformer_limit: Positive | None = None
    feeder_limit: Positive | dict[str, Positive] | None = None
    import_price: Any = _RATES
    export_price: Any = 0.06
    outside: Any = 8.0  # degrees Celsius
    solar: Load = Load()
    missed_cost: Positive = 1.0  # per kWh that a car lacks when it leaves
    discomfort_cost: Positive = 1.0  # per kelvin and hour
