"""The table of supervisors."""

from hmpc._supervisors.spec import SupervisorSpec
from hmpc._supervisors.time import TimeSpec
from hmpc._supervisors.zonal import ZonalSpec

SUPERVISORS: dict[str, SupervisorSpec] = {
    "time": TimeSpec(),
    "zonal": ZonalSpec(),
    "none": SupervisorSpec(),
}
