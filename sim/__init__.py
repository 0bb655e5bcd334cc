"""Experiments with the controller: closed-loop runs over a simulated network."""

from typing import TYPE_CHECKING

from hmpc._base.lazy import on_demand

if TYPE_CHECKING:
    from sim._fit import fit_solve_time
    from sim._inspect import check, export, plan
    from sim._network.channel import Network
    from sim._report.single import plot_runs, plot_study
    from sim._result import Result
    from sim._run import run
    from sim._study.run import study
else:
    __getattr__, __dir__ = on_demand(
        __name__,
        {
            "._fit": "fit_solve_time",
            "._inspect": "check export plan",
            "._network.channel": "Network",
            "._report.single": "plot_runs plot_study",
            "._result": "Result",
            "._run": "run",
            "._study.run": "study",
        },
    )

__all__ = ["Network", "Result", "check", "export", "fit_solve_time", "plan", "plot_runs", "plot_study", "run", "study"]
