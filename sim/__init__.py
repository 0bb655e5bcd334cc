"""Experiments with the controller: closed-loop runs over a simulated network."""

from typing import TYPE_CHECKING

from hmpc._base.lazy import on_demand

if TYPE_CHECKING:
    from sim._files.result import Result
    from sim._inspect import check, export, plan
    from sim._network.channel import Network
    from sim._report.single import plot_study
    from sim._run import run
    from sim._study import study
else:
    __getattr__, __dir__ = on_demand(
        __name__,
        {
            "._files.result": "Result",
            "._inspect": "check export plan",
            "._network.channel": "Network",
            "._report.single": "plot_study",
            "._run": "run",
            "._study": "study",
        },
    )

__all__ = ["Network", "Result", "check", "export", "plan", "plot_study", "run", "study"]
