"""The command `hmpc plan`, which solves the first horizon."""

import sys

import sim
from hmpc._base.statuses import FAILURES
from sim._cli.common import (
    AsJson,
    Changes,
    FmuFile,
    ScenarioFile,
    SystemFile,
    own_plant,
    parse_changes,
    print_json,
    print_pairs,
)


def plan(
    scenario: ScenarioFile,
    changes: Changes = None,
    as_json: AsJson = False,
    system: SystemFile = None,
    fmu: FmuFile = None,
) -> None:
    """Solve the first horizon alone, and show how it converges."""
    import numpy as np

    result = sim.plan(scenario, parse_changes(changes), plant=own_plant(system, fmu))
    if as_json:
        print_json(result)
    else:
        if history := result["history"]:
            print(f"{'sweep':>6} {'time, s':>9} {'cost':>18} {'violation':>10} {'disagreement':>13}")
            for index in np.unique(np.geomspace(1, len(history), 14).round().astype(int)):
                sweep = history[index - 1]
                numbers = [
                    np.nan if sweep[key] is None else sweep[key]
                    for key in ("seconds", "cost", "violation", "disagreement")
                ]
                print("{:>6} {:>9.4g} {:>18,.4f} {:>10.2e} {:>13.2e}".format(sweep["number"], *numbers))
            print()
        lines = [
            ("status", f"{result['status']}. {result['message']}"),
            ("cost", f"{result['cost']:,.4f}"),
            ("violation", f"{result['violation']:.3g}"),
            ("work", f"{result['updates']:,} updates in {result['seconds']:.3g} s"),
        ]
        if (bound := result["lower_bound"]) is not None:
            lines.append(
                (
                    "bound",
                    f"{bound:,.4f} is a proven lower bound on the optimal cost with its penalties, not an estimate",
                )
            )
        if result.get("shortfall_mwh"):
            lines.append(("shortfall", f"the stores end {result['shortfall_mwh']:,.2f} MWh below their final levels"))
        print_pairs(lines)
    if result["status"] in FAILURES:
        sys.exit(f"error: {result['message']}")
