"""The four areas of frequency.toml, each written by its owner."""

import hmpc
import sim

# Inertia, droop, damping and the turbine's time constant; the stiffness of each tie; each area's load in each second.
AREAS = {1: (12, 0.05, 0.7, 0.65), 2: (10, 0.0625, 0.9, 0.4), 3: (8, 0.08, 0.9, 0.3), 4: (8, 0.08, 0.7, 0.6)}
TIES = {1: {2: 4}, 2: {1: 4, 3: 2}, 3: {2: 2, 4: 2}, 4: {3: 2}}
LOADS = {1: [0] * 5 + [0.15], 2: [0] * 15 + [-0.15], 3: [0] * 20 + [0.12] * 20 + [0], 4: [0] * 40 + [0.28]}


def area(number, inertia, droop, damping, turbine):
    s = hmpc.Subsystem(f"area {number}")
    angle, speed, power, valve = (s.state(name) for name in ("angle", "speed", "power", "valve"))
    setpoint, load = s.input("setpoint", min=-0.5, max=0.5), s.forecast("load")
    export = sum(pull * (angle - s.neighbour(f"area {other}", "angle")) for other, pull in TIES[number].items())
    s.rate(angle, speed)
    s.rate(speed, (power - load - export - damping * speed) / (2 * inertia))
    s.rate(power, (valve - power) / turbine)
    s.rate(valve, (setpoint - valve - speed / droop) / 0.1)
    s.cost(
        500 * angle**2 + 0.01 * (speed**2 + (power - load) ** 2) + 10 * ((valve - load) ** 2 + (setpoint - load) ** 2)
    )
    return s


system = hmpc.System(area(number, *data) for number, data in AREAS.items())
plant = {"forecast": {f"area {number}": {"load": load} for number, load in LOADS.items()}, "persistence": True}
scenario = {"plant": plant, "run": {"steps": 60}, "control": {"step": "1s", "horizon": 15, "budget": 3}}

if __name__ == "__main__":
    print(sim.run(scenario, plant=system))
