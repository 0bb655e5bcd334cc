"""The command `hmpc fit`, which fits a scenario's solve times to this machine."""

from sim._cli.common import AsJson, Changes, ScenarioFile, parse_changes, print_json


def fit(scenario: ScenarioFile, changes: Changes = None, as_json: AsJson = False) -> None:
    """Time a scenario's solves on this machine, and print a solve_time for its [network]."""
    from sim._fit import as_setting, fitted, solve_times
    from sim._scenario import Scenario
    from sim._words import duration

    times = solve_times(Scenario.load(scenario, parse_changes(changes), None))
    fixed, each = fitted(times)
    setting = as_setting((fixed, each))
    if as_json:
        print_json({"solve_time": setting, "measured": [{"variables": size, "seconds": times[size]} for size in times]})
        return
    print(f"{'variables':>10} {'measured':>10} {'fitted':>10}")
    for size, seconds in times.items():
        print(f"{size:>10,} {duration(seconds):>10} {duration(fixed + each * size):>10}")
    print('\nsolve_time = {{ fixed = "{fixed}", per_variable = "{per_variable}" }}'.format(**setting))
