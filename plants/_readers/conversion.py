"""The conversion from the unit that a file states to the one that a plant works in."""

from typing import NamedTuple

from plants._readers.series import Series
from plants._readers.series.units import Unit, unit_in


class Conversion(NamedTuple):
    """A change of unit for one series, with the words that tell the user of it."""

    words: str  # for the line that says how the series was read
    factor: float = 1.0
    per_hour: bool = False  # whether an energy per row becomes a power
    caution: str | None = None  # what the user should look into

    def apply(self, series: Series) -> Series:
        return series if self.factor == 1 and not self.per_hour else series.converted(self.factor, self.per_hour)


def power_in(symbol: str) -> Unit:
    """The unit for a symbol such as "kW"."""
    unit = unit_in(f"({symbol})")
    assert unit is not None
    return unit


def price_per(symbol: str) -> Unit:
    """The unit of a price per an energy such as "kWh"."""
    return Unit("price", power_in(symbol).size, f"a price per {symbol}")


def conversion(series: Series, wanted: Unit | None, like: Series | None = None) -> Conversion:
    """Without `wanted` the numbers stay as they are. A forecast that states no unit has that of `like`."""
    unit, name = series.unit, repr(series.name)
    if series.from_readings and (wanted is None or unit is None):
        return Conversion(
            "a meter's readings, whose rise per hour is taken" + f" as {wanted}" * bool(wanted), 1.0, True
        )
    if wanted is None:
        return Conversion(f"in {unit}, not converted" if unit else "no unit stated")
    if unit is not None and unit.shared and (unit.kind == "price") != (wanted.kind == "price"):
        unit = None
    if unit is None and like is not None and like.unit is not None:
        borrowed = conversion(like, wanted)
        caution = f"{name} states no unit, so it is taken to be in {like.unit}, like {like.name!r}."
        return borrowed._replace(caution=caution if borrowed.apply(series) is not series else None)
    if unit is None:
        other = unit_in(f"({series.name})")
        differs = other is not None and other.kind == wanted.kind and other.size != wanted.size
        caution = f"{name} is taken as a name, and its values as {wanted}. If it is their unit, set scale."
        return Conversion(f"no unit stated, taken as {wanted}", caution=caution if differs else None)
    if wanted.kind == "price" and unit.kind != "power":  # in "Price (MWh)", the energy is what the price is per
        stated = unit.text if unit.kind == "price" else f"a price per {unit.text}"
        caution = f"{name} is in {unit.text}, so all prices and costs count in {unit.money}. Set scale to change that."
        words = f"in {stated}" + f", converted to {wanted}" * (unit.size != wanted.size)
        return Conversion(words, wanted.size / unit.size, caution=caution if unit.in_cents else None)
    if "price" in (unit.kind, wanted.kind):
        caution = f"{name} is in {unit}, but is taken as {wanted}. Check that it is the right column."
        return Conversion(f"in {unit}, taken as {wanted}", caution=caution)
    words = f"a meter's readings in {unit.text}" if series.from_readings else f"in {unit}"
    words += f", converted to {wanted}" * (unit.text != wanted.text)
    return Conversion(words, unit.size / wanted.size, unit.kind == "energy")
