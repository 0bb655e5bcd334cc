"""A custom nonlinear plant: a pendulum that is lifted to a set angle, and linearized at every step."""

from typing import Any

import numpy as np
from scipy.integrate import solve_ivp

import hmpc
import plants
import sim

GRAVITY, FRICTION, TORQUE = 9.81, 0.3, 12.0


class Pendulum(plants.Plant):
    """A damped pendulum. Its state is the angle from hanging down, and its rate."""

    follows_timing = True

    def __init__(self, table: dict[str, Any], context: plants.Context) -> None:
        self.target, self.seconds = table.get("angle", 2.0), 3600 * context.hours
        self.x = np.zeros(2)

    def observe(self, step: int, horizon: int) -> tuple[np.ndarray, None]:
        angle, dt = self.x[0], self.seconds
        slope = -GRAVITY * np.cos(angle)
        self.model = hmpc.LinearModel(
            A=[[1, dt], [dt * slope, 1 - dt * FRICTION]],
            B=[[0], [dt]],
            c=[0, dt * (-GRAVITY * np.sin(angle) - slope * angle)],  # makes the model exact at this angle
            Q=[10, 1],
            R=0.01,
            x_ref=[self.target, 0],
            u_ref=GRAVITY * np.sin(self.target),
            u_min=-TORQUE,
            u_max=TORQUE,
        )
        return self.x, None

    def apply(self, step: int, decision: hmpc.Decision) -> plants.Record:
        def motion(time: float, x: np.ndarray, torque: float) -> list[float]:
            return [x[1], torque - GRAVITY * np.sin(x[0]) - FRICTION * x[1]]

        for fraction, (torque,) in decision.pieces():  # the old torque until the agents have decided, and then the new
            self.x = solve_ivp(motion, (0, fraction * self.seconds), self.x, args=(torque,), rtol=1e-8).y[:, -1]
        columns = {"angle": self.x[0], "torque": decision.action[0]}
        return plants.Record(cost=(self.x[0] - self.target) ** 2, columns=columns)

    def snapshot(self) -> list[float]:
        return self.x.tolist()

    def resume(self, snapshot: list[float]) -> None:
        self.x = np.array(snapshot)


SCENARIO = {
    "plant": {"angle": 2.0},
    "run": {"steps": 40},
    "control": {"step": "50ms", "horizon": 16, "blocks": 2, "budget": 5},
    "network": {"delay": "2ms", "loss": 0.1, "solve_time": "1ms", "supervisor": "same"},
}

if __name__ == "__main__":
    result = sim.run(SCENARIO, plant=Pendulum)
    print(f"angle {result.steps['angle'].iloc[-1]:.2f} after {result.summary['messages_lost']} lost messages")
