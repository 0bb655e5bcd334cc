"""A ring of five buses with a sixth on a spur, in three areas. Its optimum has a closed form."""

import grids
import numpy as np

LOAD = np.array([0, 60, 40, 50, 30, 20.0])
MAXIMUM = np.array([200, 150, 150.0])  # of the generators at buses 1, 3 and 5
QUADRATIC, LINEAR = np.array([0.05, 0.08, 0.1]), np.array([10, 12, 11.0])
POWER, ENERGY = 15, 30
_LINES = [(1, 2), (2, 3), (3, 4), (4, 5), (5, 1), (5, 6)]


def write_case(folder, load=LOAD):
    generators = list(zip((1, 3, 5), (0, 0, 0), MAXIMUM, QUADRATIC, LINEAR, strict=True))
    lines = [(a, b, 0.1, 0) for a, b in _LINES]
    return grids.write_case(folder / "six.m", load, generators, lines, areas=[1, 1, 2, 2, 3, 3])


def scenario(folder, *events, steps=3, plain=False):
    """With `plain`, the load is constant and nothing stores energy."""
    plant = {"kind": "grid", "case": write_case(folder)}
    tables = {
        "plant": plant if plain else plant | {"storage": [{"bus": 4, "power": POWER, "energy": ENERGY, "wear": 0.1}]},
        "run": {"steps": steps},
        "control": {"horizon": 6, "zones": "area", "budget": 4, "tolerance": 1e-9},
        "network": {"delay": "100ms", "solve_time": "100ms"},
        "event": list(events),
    }
    return tables if plain else tables | {"load": {"shape": "daily"}}


def economic_dispatch(load, running=(1, 1, 1)):
    """Equal marginal costs, which holds as long as no limit binds."""
    slope = np.array(running) / (2 * QUADRATIC)
    return slope * ((load + slope @ LINEAR) / slope.sum() - LINEAR)


def hourly_cost(outputs):
    return QUADRATIC @ outputs**2 + LINEAR @ outputs


def assert_within_limits(result):
    devices = result.devices
    generators, stores = (devices[devices.kind == kind] for kind in ("generator", "storage"))
    assert len(generators) == 3 * result.summary["steps"]
    for column in ("setpoint_mw", "power_mw"):
        assert generators[column].between(-1e-9, MAXIMUM[generators.id - 1] + 1e-9).all()
        assert (stores[column].abs() <= POWER + 1e-9).all()
    assert stores.level_mwh.between(-1e-9, ENERGY + 1e-9).all()
    np.testing.assert_allclose(devices.groupby("step").power_mw.sum(), result.steps.load_mw, atol=1e-6)
