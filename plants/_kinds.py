"""The kinds of plant that a scenario can name."""

from pkgutil import resolve_name
from typing import Any

from hmpc import InputError
from hmpc._base.errors import suggest
from plants._base.context import Context
from plants._base.plant import Plant

KINDS = {  # only the one that is used gets loaded
    "grid": "plants._grid.plant:Grid",
    "storage": "plants._storage:Storage",
    "mesh": "plants._mesh:Mesh",
    "site": "plants._site:Site",
    "linear": "plants._linear:Linear",
    "frequency": "plants._frequency.plant:Frequency",
    "neighbourhood": "plants._neighbourhood.plant:Neighbourhood",
}


def make_plant(table: dict[str, Any], context: Context) -> Plant:
    """Build one of the built-in plants.

    Args:
        table: A scenario's `[plant]` table, with its `kind`.
        context: The rest of the scenario.

    Returns:
        The plant.

    Raises:
        InputError: A key, or a file that it names, is wrong.
    """
    keys = dict(table)
    kind = keys.pop("kind", None)
    if kind is None:
        raise InputError(f"plant.kind is missing. Set it to one of: {', '.join(KINDS)}.")
    if not isinstance(kind, str) or kind not in KINDS:
        raise InputError(f"plant.kind = {kind!r} is not known. {suggest(str(kind), KINDS)}")
    plant: Plant = resolve_name(KINDS[kind])(keys, context)
    return plant
