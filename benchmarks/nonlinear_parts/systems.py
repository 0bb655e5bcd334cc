"""Nonlinear systems, each with the state that it starts from, its settings, its steps and its forecast."""

import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import casadi as ca
import numpy as np

import hmpc

sys.path.append(str(Path(__file__).resolve().parents[2] / "examples"))


class Case(NamedTuple):
    system: hmpc.System
    state: dict[str, Any]
    settings: dict[str, Any]
    steps: int
    forecast: Callable[[int], Any] = lambda step: None


def oscillators(count=3):
    from oscillators import chain

    return Case(*chain(count), {"step": "100ms", "horizon": 10}, 30)


def tanks():
    from tanks import system

    return Case(system, {s.name: {"level": 0.5} for s in system.subsystems}, {"step": "250ms", "horizon": 20}, 100)


def lorries():
    from platoon import platoon

    def forecast(step):
        return {"lorry 1": {"target": np.where(np.arange(step, step + 10) < 18, 23, 16)}}

    return Case(*platoon(), {"step": "1s", "horizon": 10}, 30, forecast)


def generators():
    """Five machines in a ring that swing against each other after a fault."""
    subsystems = []
    for k in range(5):
        s = hmpc.Subsystem(f"machine {k}")
        angle, speed, power = s.state("angle"), s.state("speed"), s.input("power", min=-0.6, max=0.6)
        flows = sum(1.5 * ca.sin(angle - s.neighbour(f"machine {other % 5}", "angle")) for other in (k - 1, k + 1))
        s.rate(angle, speed)
        s.rate(speed, ((0.5, -0.4, 0.3, -0.6, 0.2)[k] + power - flows - 0.1 * speed) / (0.8 + 0.2 * k))
        s.cost(speed**2 + 0.2 * power**2)
        subsystems.append(s)
    state = {s.name: {"angle": (1.3, -0.4, 0.6, -0.9, 0)[k], "speed": 0} for k, s in enumerate(subsystems)}
    return Case(hmpc.System(subsystems), state, {"step": "200ms", "horizon": 12}, 40)


def magnets():
    """Three magnets that hold up a flexible rail. They are unstable without control."""
    subsystems = []
    for k in range(3):
        s = hmpc.Subsystem(f"magnet {k}")
        gap, speed = s.state("gap", min=0.002, max=0.02), s.state("speed")
        current = s.input("current", min=0, max=4)
        rail = sum(400 * (s.neighbour(f"magnet {other}", "gap") - gap) for other in (k - 1, k + 1) if 0 <= other < 3)
        s.rate(gap, speed)
        s.rate(speed, 9.81 - 2.4525e-4 * (current / gap) ** 2 + rail)
        s.cost(1e6 * (gap - 0.01) ** 2 + 20 * speed**2 + 0.5 * (current - 2) ** 2)
        s.terminal_cost(2e4 * (gap - 0.01) ** 2 + 2 * speed**2)
        subsystems.append(s)
    state = {s.name: {"gap": (0.014, 0.008, 0.012)[k], "speed": 0} for k, s in enumerate(subsystems)}
    return Case(hmpc.System(subsystems), state, {"step": "5ms", "horizon": 12}, 40)


def rooms():
    """Four rooms that are cooled by air, of which the effect is bilinear and the fan's power cubic."""
    subsystems = []
    for k in range(4):
        s = hmpc.Subsystem(f"room {k}")
        inside, air = s.state("temperature", max=24, soft=5), s.input("air", min=0, max=0.6)
        walls = sum(
            0.08 * (s.neighbour(f"room {other}", "temperature") - inside) for other in (k - 1, k + 1) if 0 <= other < 4
        )
        s.rate(inside, (air * (14 - inside) + walls + 0.05 * (32 - inside) + (1 + 0.4 * k) * s.forecast("sun")) / 3000)
        s.cost((0.1 * (inside - 22) ** 2 + 20 * air**3 + 0.1 * air * (inside - 14)) / 3600)
        subsystems.append(s)

    def forecast(step):
        return {s.name: {"sun": 1 + 0.8 * np.sin(np.arange(step, step + 12) / 6)} for s in subsystems}

    state = {s.name: {"temperature": 23 + 0.3 * k} for k, s in enumerate(subsystems)}
    return Case(hmpc.System(subsystems), state, {"step": "15min", "horizon": 12}, 40, forecast)


def reactors():
    """Three bioreactors in a row, whose growth is inhibited by too much substrate."""
    subsystems = []
    for k in range(3):
        s = hmpc.Subsystem(f"reactor {k}")
        cells, food = s.state("cells", min=0), s.state("food", min=0)
        feed = s.input("feed", min=0, max=0.3)
        growth = 0.5 * food / (0.5 + food + food**2 / 8)
        before = [s.neighbour(f"reactor {k - 1}", name) if k else 0 for name in ("cells", "food")]
        s.rate(cells, (growth * cells + 0.1 * (before[0] - cells) - feed * cells) / 3600)
        s.rate(food, (-2 * growth * cells + 0.1 * (before[1] - food) + feed * (10 - food)) / 3600)
        s.cost(((cells - 2 - 0.5 * k) ** 2 + 0.2 * food**2 + 2 * feed**2) / 3600)
        subsystems.append(s)
    state = {s.name: {"cells": 1.0, "food": 1.0} for s in subsystems}
    return Case(hmpc.System(subsystems), state, {"step": "30min", "horizon": 12}, 40)


def balancers():
    """Three carts on springs, each of which balances a pole. They are unstable without control."""
    subsystems = []
    for k in range(3):
        s = hmpc.Subsystem(f"cart {k}")
        place, speed, angle, turning = map(s.state, ("place", "speed", "angle", "turning"))
        springs = sum(
            0.5 * (s.neighbour(f"cart {other}", "place") - place) for other in (k - 1, k + 1) if 0 <= other < 3
        )
        force = s.input("force", min=-20, max=20)
        sine, cosine = ca.sin(angle), ca.cos(angle)
        pushed = (force + springs + 0.25 * sine * (0.6 * turning**2 - 9.81 * cosine)) / (1.5 + 0.25 * sine**2)
        s.rate(
            ca.vertcat(place, speed, angle, turning), [speed, pushed, turning, (9.81 * sine - pushed * cosine) / 0.6]
        )
        s.cost(place**2 + 0.1 * speed**2 + 10 * angle**2 + 0.1 * turning**2 + 0.01 * force**2)
        s.terminal_cost(place**2 + speed**2 + 10 * angle**2 + turning**2)
        subsystems.append(s)
    state = {
        s.name: {"place": 0, "speed": 0, "angle": (0.45, -0.3, 0.2)[k], "turning": 0} for k, s in enumerate(subsystems)
    }
    return Case(hmpc.System(subsystems), state, {"step": "80ms", "horizon": 15}, 40)


def fisheries():
    """Four fishing grounds with predators, between which the fish move. The cost is mostly economic."""
    subsystems = []
    for k in range(4):
        s = hmpc.Subsystem(f"ground {k}")
        prey, predators, effort = (
            s.state("prey", min=0.2),
            s.state("predators", min=0),
            s.input("effort", min=0, max=0.5),
        )
        moved = 0.05 * (s.neighbour(f"ground {(k + 1) % 4}", "prey") - prey)
        s.next(prey, prey * ca.exp(0.5 * (1 - prey / (2 + k / 2)) - 0.3 * predators - effort) + moved)
        s.next(predators, predators * ca.exp(0.15 * prey - 0.15 - 0.05 * predators))
        s.cost(3 - 4 * effort * prey + 3 * effort**2)
        s.terminal_cost(-3 * ca.log(prey))
        subsystems.append(s)
    state = {s.name: {"prey": 0.6 + 0.5 * k, "predators": 0.5} for k, s in enumerate(subsystems)}
    return Case(hmpc.System(subsystems), state, {"horizon": 12, "step": "1h"}, 40)


def converters():
    """Three converters on a DC line, whose loads draw constant power."""
    subsystems = []
    for k in range(3):
        s = hmpc.Subsystem(f"converter {k}")
        voltage, current = s.state("voltage", min=30), s.state("current", min=-5, max=25)
        duty = s.input("duty", min=0.05, max=0.95)
        lines = sum(
            (s.neighbour(f"converter {other}", "voltage") - voltage) / 1.5 for other in (k - 1, k + 1) if 0 <= other < 3
        )
        s.rate(current, (24 - (1 - duty) * voltage - 0.05 * current) / 1e-3)
        s.rate(voltage, ((1 - duty) * current - (120 + 80 * k) / voltage + lines) / 2.2e-3)
        s.cost(1e3 * ((voltage - 48) ** 2 + 0.05 * (current - 8) ** 2 + 20 * (duty - 0.5) ** 2))
        subsystems.append(s)
    state = {s.name: {"voltage": (42, 47, 45)[k], "current": 5} for k, s in enumerate(subsystems)}
    return Case(hmpc.System(subsystems), state, {"step": "500us", "horizon": 12}, 40)


def pipeline():
    """Four sections of a gas pipe with a compressor at the start, and a demand that rises at the end."""
    subsystems = []
    for k in range(4):
        s = hmpc.Subsystem(f"section {k}")
        pressure = s.state("pressure", min=40, max=70, soft=10)
        out = (
            0.6 * ca.sqrt(pressure**2 - s.neighbour(f"section {k + 1}", "pressure") ** 2)
            if k < 3
            else s.forecast("demand")
        )
        if k:
            inflow = s.neighbour(f"section {k - 1}", "outflow")
        else:
            inflow = s.input("supply", min=0, max=25)
            s.cost(inflow * ((pressure / 40) ** 0.3 - 1) / 3600)
        s.rate(pressure, (inflow - s.output("outflow", out)) / 3600)
        s.cost(0.05 * (pressure - 50) ** 2 * (k == 3) / 3600)
        subsystems.append(s)

    def forecast(step):
        return {"section 3": {"demand": 12 + 3 * np.tanh((np.arange(step, step + 12) - 18) / 4)}}

    state = {s.name: {"pressure": 58 - 2.5 * k} for k, s in enumerate(subsystems)}
    return Case(hmpc.System(subsystems), state, {"step": "15min", "horizon": 12}, 40, forecast)


def furnaces():
    """Three zones of a furnace that radiate to each other, on their way to new temperatures."""
    subsystems = []
    for k in range(3):
        s = hmpc.Subsystem(f"zone {k}")
        heat, power = s.state("temperature", max=1250), s.input("power", min=0, max=120)
        others = [s.neighbour(f"zone {other}", "temperature") for other in (k - 1, k + 1) if 0 <= other < 3]
        radiated = 2e-11 * (heat**4 - 300**4) + 3e-11 * sum(heat**4 - other**4 for other in others)
        s.rate(heat, (power - radiated) / 150)
        s.cost(((heat - (1000, 1200, 1100)[k]) ** 2 + 0.5 * power**2) / 1e4)
        subsystems.append(s)
    return Case(
        hmpc.System(subsystems), {s.name: {"temperature": 700} for s in subsystems}, {"step": "60s", "horizon": 12}, 40
    )


TUNED = oscillators, tanks, lorries, generators, magnets, rooms, reactors
UNTUNED = balancers, fisheries, converters, pipeline, furnaces
