"""Hierarchical model predictive control for storage and power networks."""

from typing import TYPE_CHECKING

from hmpc._base.errors import Error, InputError, SolveError
from hmpc._base.lazy import on_demand

__version__ = "0.2.0"

if TYPE_CHECKING:
    from hmpc._certificates.certificate import Certificate
    from hmpc._control.controller import Controller, Model
    from hmpc._linear import LinearModel
    from hmpc._linear.kalman import KalmanFilter
    from hmpc._live.controller import LiveController
    from hmpc._live.station import run_node
    from hmpc._problem.builder import Builder
    from hmpc._problem.decision import Activity, Decision, Plan, Sweep, Transmission
    from hmpc._problem.layout import Hierarchy, Layout
    from hmpc._problem.problem import Point, Problem
    from hmpc._qp import Solution, solve_qp
    from hmpc._schemes.scheme import Offer, Scheme, State
    from hmpc._splitting.share import Share
else:
    __getattr__, __dir__ = on_demand(
        __name__,
        {
            "._certificates.certificate": "Certificate",
            "._control.controller": "Controller Model",
            "._linear": "LinearModel",
            "._linear.kalman": "KalmanFilter",
            "._live.controller": "LiveController",
            "._live.station": "run_node",
            "._problem.builder": "Builder",
            "._problem.decision": "Activity Decision Plan Sweep Transmission",
            "._problem.layout": "Hierarchy Layout",
            "._problem.problem": "Point Problem",
            "._qp": "Solution solve_qp",
            "._schemes.scheme": "Offer Scheme State",
            "._splitting.share": "Share",
        },
    )

__all__ = [
    "Activity",
    "Builder",
    "Certificate",
    "Controller",
    "Decision",
    "Error",
    "Hierarchy",
    "InputError",
    "KalmanFilter",
    "Layout",
    "LinearModel",
    "LiveController",
    "Model",
    "Offer",
    "Plan",
    "Point",
    "Problem",
    "Scheme",
    "Share",
    "Solution",
    "SolveError",
    "State",
    "Sweep",
    "Transmission",
    "run_node",
    "solve_qp",
]
