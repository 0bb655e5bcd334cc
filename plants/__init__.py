"""Plants for closed-loop runs: each is a model that the controller believes, and a process that really happens."""

from plants._base.context import Context
from plants._base.plant import Plant, Record
from plants._kinds import make_plant

__all__ = ["Context", "Plant", "Record", "make_plant"]
