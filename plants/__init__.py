"""Plants for closed-loop runs: each is a model that the controller believes, and a process that really happens."""

from typing import TYPE_CHECKING

from hmpc._base.lazy import on_demand
from plants._base.context import Context
from plants._base.plant import Plant, Record
from plants._kinds import make_plant

if TYPE_CHECKING:
    from plants._fmu.plant import Fmu
else:
    __getattr__, __dir__ = on_demand(__name__, {"._fmu.plant": "Fmu"})

__all__ = ["Context", "Fmu", "Plant", "Record", "make_plant"]
