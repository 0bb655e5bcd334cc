"""A store that lasts for weeks. A supervisor plans six weeks once a day, and an agent plans one day every hour."""

from dataclasses import replace

import matplotlib.pyplot as plt
import numpy as np

import hmpc

DAY, WEEK = 24, 168
POWER, ENERGY, START = 15.0, 3000.0, 1000.0  # MW and MWh

# A made-up load, with a cold spell in the third week.
HOUR = np.arange(11 * WEEK)
LOAD = 70 - 10 * np.cos(2 * np.pi * HOUR / DAY) + 25 * np.exp(-(((HOUR - 2.5 * WEEK) / (4 * DAY)) ** 2))


class Store:
    """A store that flattens the load, as power costs its square. Its final level must be at least `START`."""

    def __init__(self, horizon: int) -> None:
        builder = hmpc.Builder(horizon)
        bought = builder.variables("bought", 0, unit=20)
        charge = builder.variables("charge", 0, -POWER, POWER, unit=20)
        least = np.r_[np.zeros(horizon - 1), START][:, None]
        level = builder.variables("level", 0, least, ENERGY, unit=20)
        builder.square(bought, 1)
        self.balance, self.storing = builder.rows(0, 0, 0, unit=20), builder.rows(0, 0, 0, unit=20)
        builder.couple(self.balance, bought)
        builder.couple(self.balance, charge, -1)
        builder.couple(self.storing, level)
        builder.couple(self.storing[1:], level[:-1], -1)
        builder.couple(self.storing, charge, -1)
        self.template = builder.build(cost_unit=20 * 2 * 70)

    def problem(self, state: float, forecast: np.ndarray, horizon: int, previous: object) -> hmpc.Problem:
        given = np.zeros(len(self.template.lower))
        given[self.balance[:, 0]], given[self.storing[0]] = forecast, state
        return replace(self.template, lower=given, upper=given)

    def action(self, plan: hmpc.Plan) -> np.ndarray:
        return plan["charge"][0]


def run(horizon: int, **settings: int) -> tuple[np.ndarray, list[np.ndarray]]:
    """The levels over four weeks, and those in each hour's plan."""
    controller, levels, plans = hmpc.Controller(Store(horizon), horizon=horizon, **settings), [START], []
    for hour in range(4 * WEEK):
        decision = controller.step(levels[-1], LOAD[hour : hour + horizon])
        levels.append(levels[-1] + decision.action[0])
        plans.append(decision.plan["level"][:, 0])
    return np.array(levels), plans


if __name__ == "__main__":
    short, _ = run(DAY)
    levels, plans = run(6 * WEEK, agent_horizon=DAY, supervisor_every=DAY, cell=DAY)

    figure, (top, weeks, days) = plt.subplots(3, figsize=(8, 7), height_ratios=(1, 2, 2), layout="constrained")
    top.plot(HOUR[: 6 * WEEK] / DAY, LOAD[: 6 * WEEK], color="0.4", linewidth=0.8)
    top.set(ylabel="Load (MW)", xlim=(0, 42))
    now = 11 * DAY
    for axes, hour in ((weeks, 0), (days, now)):
        ahead = (hour + 1 + np.arange(6 * WEEK)) / DAY
        axes.plot(np.arange(len(levels)) / DAY, levels, color="C0", label="What happened")
        axes.plot(ahead[DAY:], plans[hour][DAY:], color="C1", label="The supervisor's plan")
        axes.plot(ahead[:DAY], plans[hour][:DAY], color="C3", linewidth=3, label="The agent's plan")
    weeks.plot(np.arange(len(short)) / DAY, short, color="0.6", linewidth=0.8, label="With a day's horizon alone")
    weeks.set(title="Weeks: the plans of day 0", ylabel="In store (MWh)", xlim=(0, 42))
    weeks.legend()
    shown = levels[now - 2 * DAY : now + 4 * DAY]
    days.set(title="Hours: the plans of day 11", ylabel="In store (MWh)", xlabel="Day", xlim=(9, 15))
    days.set_ylim(shown.min() - 20, shown.max() + 60)
    figure.savefig("long_store.png", dpi=110)
    print(f"The store moves over {np.ptp(levels):,.0f} MWh, and over {np.ptp(short):,.0f} with a day's horizon alone.")
    print("See long_store.png.")
