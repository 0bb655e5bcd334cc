"""The hierarchy of hierarchy.toml beside its two parts: the supervisor alone, and the agents alone.

It prints what each costs above centralized MPC, and draws hierarchy.png. Arguments such as
`plant.case=pglib:case39_epri` change the scenario.
"""

import sys
from pathlib import Path

from matplotlib.figure import Figure

import sim

SCENARIO = Path(__file__).with_suffix(".toml")
ALONE = {"control.supervisor": "none", "control.supervisor_every": None, "control.agent_horizon": None}
CONTROLLERS = {
    "Hierarchy": ({}, "#0072b2"),
    "Supervisor alone": ({"control.budget": 0}, "#e69f00"),
    "Agents alone, 2 h ahead": (ALONE | {"control.horizon": 8}, "#cc79a7"),
    "Agents alone, a day ahead": (ALONE, "#009e73"),
}


def gap(run: sim.Result, central: sim.Result) -> float:
    """The cost above that of centralized MPC, in percent. Energy that is left in store is worth its price."""
    own, best = run.summary, central.summary
    credit = best["energy_price"] * (own["stored_mwh"] - best["stored_mwh"])
    return 100 * ((own["cost"] - credit) / best["cost"] - 1)


def main(changes: dict[str, object]) -> dict[str, float]:
    central = sim.run(SCENARIO, changes | ALONE | {"control.scheme": "central"})
    figure, gaps = Figure(figsize=(11, 3.4), layout="constrained"), {}
    bars, stored, imbalance = figure.subplots(1, 3)
    hours = central.steps.step / 4
    stored.plot(hours, central.steps.stored_mwh, color="0.8", linewidth=6, label="Centralized MPC")
    for name, (settings, colour) in reversed(CONTROLLERS.items()):
        run = sim.run(SCENARIO, changes | settings)
        gaps[name] = gap(run, central)
        bars.bar_label(bars.barh(name, gaps[name], color=colour), fmt=" %.2f%%")
        stored.plot(hours, run.steps.stored_mwh, color=colour)
        imbalance.plot(hours, run.steps.imbalance_mw, color=colour)
        print(f"{name}: {gaps[name]:.2f}% above centralized MPC")
    bars.set(title="Cost above centralized MPC", xticks=[], xmargin=0.25)
    stored.set(title="The supervisor plans the stores", xlabel="Hour", ylabel="In store (MWh)")
    stored.legend(frameon=False)
    imbalance.set(title="The agents follow the load", xlabel="Hour", ylabel="Imbalance (MW)")
    for axes in figure.axes:
        axes.spines[["top", "right"]].set_visible(False)
    figure.savefig("hierarchy.png", dpi=120)
    return gaps


if __name__ == "__main__":
    changes = dict(argument.split("=") for argument in sys.argv[1:])
    main({key: int(value) if value.isdigit() else value for key, value in changes.items()})
