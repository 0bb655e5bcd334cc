"""A tank in your own SimPy simulation, kept at its level by four agents whose messages take time."""

import simpy

import hmpc
import sim
from sim.adapters.simpy import control

DEMAND = 0.5  # m3 per minute


class Tank:
    def __init__(self, env):
        self.env, self.level, self.inflow = env, 2.0, 0.0
        env.process(self.run())

    def run(self):
        while True:
            yield self.env.timeout(1)  # the clock counts seconds
            self.level += (self.inflow - DEMAND) / 60

    def set_pump(self, action):
        self.inflow = action[0]
        print(f"{self.env.now:6.1f} s: level {self.level:.2f} m3, pump {self.inflow:.2f} m3/min")


env = simpy.Environment()
tank = Tank(env)
model = hmpc.LinearModel([[1]], [[1]], [[-1]], Q=1, R=0.1, x_ref=5, u_ref=DEMAND, u_min=0, u_max=1.5)
network = sim.Network(delay="200ms", loss=0.1, supervisor="same", seed=0)
controller = hmpc.Controller(model, step="1min", horizon=12, blocks=4, budget=10, network=network)
control(env, controller, lambda: [tank.level], setpoints=tank.set_pump, forecast=lambda: [[DEMAND]] * 12)
env.run(until=8 * 60)
