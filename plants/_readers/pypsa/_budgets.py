"""Global constraints, and the limits on a generator's energy."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from hmpc._base.arrays import Floats
from plants._readers.extras import Budget
from plants._readers.pypsa._components import Component, Components
from plants._readers.pypsa._stores import Stores

_ON_DISPATCH = ("primary_energy", "operational_limit")
_ON_INVESTMENT = r"\w+_expansion(_cost)?_limit"
_SIGNS = {"<=": [1], ">=": [-1], "==": [1, -1]}


def read_budgets(network: Any, components: Components, stores: Stores, weight: float) -> list[Budget]:
    """Each MWh of a generator counts `weight` times."""
    constraints, generators = components["GlobalConstraint"], components["Generator"]
    kinds = constraints.static["type"].astype(str)
    known = kinds.isin(_ON_DISPATCH) | kinds.str.fullmatch(_ON_INVESTMENT)
    constraints.refuse(~known, "this type of constraint", "Remove it")
    sums = [*_of_generators(generators, len(stores.carriers))]
    for name, row in constraints.static[kinds.isin(_ON_DISPATCH)].iterrows():
        attribute = row["carrier_attribute"]
        if row["type"] == "operational_limit":
            factors, efficiency = pd.Series({attribute: 1.0}), np.ones(len(generators.static))
        else:
            factors = network.carriers.get(attribute, pd.Series(dtype=float))
            series, counted = generators.series("efficiency"), _by_carrier(factors, generators.static["carrier"]) != 0
            generators.refuse(counted & (np.ptp(series, axis=0) > 0), "a series of efficiency under a cap", "Give one")
            efficiency = np.where(counted, series[0], 1.0)
        made, depleted = _by_carrier(factors, generators.static["carrier"]), _by_carrier(factors, stores.carriers)
        depleted[stores.cyclic] = 0.0
        sums += [
            (sign, Budget(str(name), row["constant"], made / efficiency, depleted)) for sign in _SIGNS[row["sense"]]
        ]
    return [
        Budget(name + " (least)" * (sign < 0), sign * amount, sign * weight * made, sign * depleted)
        for sign, (name, amount, made, depleted) in sums
        if np.isfinite(amount) and (made.any() or depleted.any())
    ]


def _of_generators(generators: Component, stores: int) -> Iterator[tuple[int, Budget]]:
    for sign, key in ((1, "e_sum_max"), (-1, "e_sum_min")):
        for k in np.flatnonzero(np.isfinite(amounts := generators.column(key))):
            one = np.arange(len(amounts)) == k
            yield sign, Budget(f"{generators.static.index[k]} energy", amounts[k], 1.0 * one, np.zeros(stores))


def _by_carrier(factors: pd.Series, carriers: Any) -> Floats:
    return np.array(factors.reindex(list(carriers)).fillna(0), dtype=float)
