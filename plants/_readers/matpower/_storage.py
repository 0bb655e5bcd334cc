"""The stores that PowerModels adds to a case."""

import numpy as np

from hmpc._base.arrays import Ints
from plants._readers.case import Store
from plants._readers.matpower._table import Table


def read_stores(table: Table, bus: Ints, notes: list[str]) -> tuple[Store, ...]:
    """The rows of `table`, which stand at the positions `bus`. A store has one rating and one efficiency here."""
    level, energy = table.floats("ENERGY"), table.floats("ENERGY_RATING")
    message = "ENERGY = {} is not between 0 and ENERGY_RATING = {}. Correct them."
    table.refuse((level < 0) | (level > energy), message, level, energy)
    columns = ("CHARGE_RATING", "DISCHARGE_RATING", "THERMAL_RATING")
    charge, discharge, thermal = ratings = [table.floats(column, infinite=True) for column in columns]
    for column, rating in zip(columns, ratings, strict=True):
        table.refuse(rating < 0, f"{column} is {{}}. Give the MW without a sign.", rating)
    charge, discharge = (np.minimum(mw, np.where(thermal == 0, np.inf, thermal)) for mw in (charge, discharge))
    power = np.minimum(charge, discharge)
    table.refuse(np.isinf(power), "the store has no finite rating. Give CHARGE_RATING and DISCHARGE_RATING in MW.")
    inward, outward = shares = [table.floats(f"{way}_EFFICIENCY") for way in ("CHARGE", "DISCHARGE")]
    for share in shares:
        table.refuse((share < 1e-6) | (share > 1), "an efficiency is {}. Give it as a fraction, such as 0.9.", share)

    if len(table):
        notes.append(f"Read {len(table)} store(s) from mpc.storage. They may end a horizon empty.")
    if uneven := int((charge != discharge).sum()):
        notes.append(f"{uneven} store(s) have two different ratings. The lower one limits both directions.")
    if uneven := int((inward != outward).sum()):
        notes.append(
            f"{uneven} store(s) have two different efficiencies. They get the geometric mean, and their levels are "
            "scaled so that they take and give the same energy."
        )
    scale = np.sqrt(outward / inward)
    values = bus, power, scale * energy, np.sqrt(inward * outward), scale * level
    return tuple(Store(*row) for row in zip(*(column.tolist() for column in values), strict=True))
