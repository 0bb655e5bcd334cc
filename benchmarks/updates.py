"""A step after `model.update(A=...)` with the same pattern, beside an ordinary step. Use an idle machine.

The time of the update counts. Both controllers meet the same states, and each step's least time over the rounds counts.
"""

import time
from typing import Any

import numpy as np
from speed_parts.small_plants import PLANTS, Plant, closed_loop, ours

import hmpc

STEPS, ROUNDS = 60, 5
SPLITS: dict[str, dict[str, Any]] = {
    "whole": {},
    "4 blocks": {"blocks": 4},
    "2 zones": {"zones": 2, "budget": 3},
}


def steps(plant: Plant, states: np.ndarray, settings: dict[str, Any], drift: float) -> list[float]:
    """The seconds of each step. Before it, `A` changes by up to the share `drift`."""
    limits = {"u_min": -plant.u_max, "u_max": plant.u_max, "x_min": -plant.x_max, "x_max": plant.x_max}
    model, seconds = hmpc.LinearModel(plant.A, plant.B, x_ref=plant.target, **limits), []
    controller = hmpc.Controller(model, horizon=plant.horizon, **settings)
    for number, x in enumerate(states):
        A, began = plant.A * (1 + drift * np.sin(number)), time.process_time()
        if drift:
            model.update(A=A)
        controller.step(x)
        seconds.append(time.process_time() - began)
    return seconds


def main() -> None:
    for name in ("double integrator", "6 masses"):
        plant = PLANTS[name]
        states = closed_loop(plant, ours(plant), STEPS)
        for split, settings in SPLITS.items():
            rounds = [[steps(plant, states, settings, drift) for drift in (0.0, 1e-3)] for _ in range(ROUNDS)]
            ordinary, updated = 1e3 * np.median(np.min(rounds, axis=0), axis=1)
            times = f"{ordinary:7.3f} ms, after an update {updated:7.3f} ms, {updated / ordinary:.2f} x"
            print(f"{name:<19}{split:<25}{times}", flush=True)


if __name__ == "__main__":
    main()
