"""The kinds of plant that a scenario can name."""

from collections.abc import Callable
from typing import Any

from hmpc import InputError
from hmpc._base.errors import suggest
from plants._base.context import Context
from plants._base.plant import Plant
from plants._frequency.plant import Frequency
from plants._grid.plant import Grid
from plants._linear import Linear
from plants._mesh import Mesh
from plants._site import Site
from plants._storage import Storage

KINDS: dict[str, Callable[[dict[str, Any], Context], Plant]] = {
    "grid": Grid,
    "storage": Storage,
    "mesh": Mesh,
    "site": Site,
    "linear": Linear,
    "frequency": Frequency,
}


def make_plant(table: dict[str, Any], context: Context) -> Plant:
    """The plant that a `[plant]` table describes."""
    keys = dict(table)
    kind = keys.pop("kind", None)
    if kind is None:
        raise InputError(f"plant.kind is missing. Set it to one of: {', '.join(KINDS)}.")
    if not isinstance(kind, str) or kind not in KINDS:
        raise InputError(f"plant.kind = {kind!r} is not known. {suggest(str(kind), KINDS)}")
    return KINDS[kind](keys, context)
