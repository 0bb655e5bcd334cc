"""A room in a mosaik co-simulation, heated by the controller. It needs hmpc[mosaik]."""

import mosaik
import mosaik_api_v3

import hmpc

KEEP, GAIN, OUTSIDE = 0.9, 0.5, 5.0  # per 15 min: the fraction of heat retained, and K per kW; degrees C
temperatures = []


class Rooms(mosaik_api_v3.Simulator):
    def __init__(self):
        super().__init__({"models": {"Room": {"public": True, "params": [], "attrs": ["temperature", "heat"]}}})
        self.temperature = 15.0

    def create(self, num, model):
        return [{"eid": "room", "type": model}]

    def step(self, time, inputs, max_advance):
        if time:  # the heat of the quarter of an hour that ends now
            heat = sum(inputs["room"]["heat"].values())
            self.temperature = KEEP * self.temperature + (1 - KEEP) * OUTSIDE + GAIN * heat
        temperatures.append(self.temperature)
        return time + 900

    def get_data(self, outputs):
        return {"room": {"temperature": self.temperature}}


def make_controller():
    model = hmpc.LinearModel([[KEEP]], [[GAIN]], c=(1 - KEEP) * OUTSIDE, R=1e-3, x_ref=21, u_min=0, u_max=6)
    return hmpc.Controller(model, step="15min", horizon=16)


simulators = {"Rooms": {"python": f"{__name__}:Rooms"}, "MPC": {"python": "sim.adapters.mosaik:Simulator"}}
with mosaik.World(simulators, skip_greetings=True) as world:
    room = world.start("Rooms").Room()
    mpc = world.start("MPC", states=["temperature"], actions=["heat"]).Controller(controller=make_controller)
    world.connect(room, mpc, "temperature")
    world.connect(mpc, room, "heat", time_shifted=True, initial_data={"heat": 0.0})
    world.run(until=2 * 3600, print_progress=False)
print(" ".join(f"{temperature:.1f}" for temperature in temperatures))
