"""What a home's agent believes, written as any owner would write it."""

import math

import casadi as ca

from hmpc import Subsystem
from plants._neighbourhood.settings import Home, NeighbourhoodSettings

EFFICIENCY, WEAR = 0.95, 0.01  # of a battery: one way, and the cost per kWh that it gives
COMFORT = 20.0, 23.0  # degrees Celsius
LIFT = 35.0  # the kelvin that a heat pump can hold against the outside
COOLING = 40.0  # a house's time constant, in hours


def kept_heat(hours: float) -> float:
    """The share of a difference in temperature that is left after so long."""
    return math.exp(-hours / COOLING)


def subsystem(home: Home, settings: NeighbourhoodSettings, hours: float) -> Subsystem:
    """The model of one home, for stages of so many hours. Its inputs are powers in kW."""
    s = Subsystem(home.name)
    draw = s.forecast("load") - (s.forecast("solar") if home.solar else 0)
    if home.battery:
        level = s.state("level", min=0, max=home.battery)
        charge, discharge = (s.input(name, min=0, max=home.battery_power) for name in ("charge", "discharge"))
        s.next(level, level + hours * (EFFICIENCY * charge - discharge / EFFICIENCY))
        s.cost(hours * WEAR * discharge)
        draw += charge - discharge
    if home.car:
        needed = s.state("needed", min=0)
        car = s.input("car", min=0, max=home.car * s.forecast("plugged"))
        s.next(needed, needed - hours * car)
        s.constraint("departure", needed, max=home.car_energy * (1 - s.forecast("leaves")), soft=settings.missed_cost)
        draw += car
    if home.heat_pump:
        inside = s.state("temperature", *COMFORT, soft=hours * settings.discomfort_cost)
        heat = s.input("heat_pump", min=0, max=home.heat_pump)
        steady = s.forecast("outside") + LIFT * heat / home.heat_pump
        s.next(inside, steady + kept_heat(hours) * (inside - steady))
        draw += heat
    bought, sold = s.forecast("import_price"), s.forecast("export_price")
    s.cost(hours * bought * s.output("draw", draw))
    if home.solar or home.battery:
        s.cost(hours * (bought - sold) * ca.fmax(-draw, 0))
    return s
