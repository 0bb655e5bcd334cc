"""The names that MATPOWER gives to columns, which count from 1."""


def _numbered(names: str, first: int = 1) -> dict[str, int]:
    return {name: number for number, name in enumerate(names.split(), first)}


# Each keeps the order in which MATPOWER's idx_ function returns its values, which is not always that of the columns.
BUS = (
    _numbered("PQ PV REF NONE")
    | _numbered("BUS_I BUS_TYPE PD QD GS BS BUS_AREA VM VA BASE_KV ZONE VMAX VMIN")
    | _numbered("LAM_P LAM_Q MU_VMAX MU_VMIN", 14)
)
GEN = (
    _numbered("GEN_BUS PG QG QMAX QMIN VG MBASE GEN_STATUS PMAX PMIN")
    | _numbered("MU_PMAX MU_PMIN MU_QMAX MU_QMIN", 22)
    | _numbered("PC1 PC2 QC1MIN QC1MAX QC2MIN QC2MAX RAMP_AGC RAMP_10 RAMP_30 RAMP_Q APF", 11)
)
BRANCH = (
    _numbered("F_BUS T_BUS BR_R BR_X BR_B RATE_A RATE_B RATE_C TAP SHIFT BR_STATUS")
    | _numbered("PF QF PT QT MU_SF MU_ST", 14)
    | _numbered("ANGMIN ANGMAX", 12)
    | _numbered("MU_ANGMIN MU_ANGMAX", 20)
)
COST = _numbered("PW_LINEAR POLYNOMIAL") | _numbered("MODEL STARTUP SHUTDOWN NCOST COST")
DCLINE = _numbered("F_BUS T_BUS BR_STATUS PF PT QF QT VF VT PMIN PMAX QMINF QMAXF QMINT QMAXT LOSS0 LOSS1")
# PowerModels adds these two. Its older files lack Q_LOSS.
SWITCH = _numbered("F_BUS T_BUS PSW QSW STATE THERMAL_RATING STATUS")
STORAGE = _numbered(
    "STORAGE_BUS PS QS ENERGY ENERGY_RATING CHARGE_RATING DISCHARGE_RATING CHARGE_EFFICIENCY DISCHARGE_EFFICIENCY "
    "THERMAL_RATING QMIN QMAX R X P_LOSS Q_LOSS STATUS"
)

TABLES = {"bus": BUS, "gen": GEN, "branch": BRANCH, "gencost": COST, "dcline": DCLINE}
COLUMNS = TABLES | {"switch": SWITCH, "storage": STORAGE}
INDEX_FUNCTIONS = {"idx_bus": BUS, "idx_gen": GEN, "idx_brch": BRANCH, "idx_cost": COST}
CONSTANTS = BUS | GEN | BRANCH | COST
