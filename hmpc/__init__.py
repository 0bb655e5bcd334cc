"""Hierarchical model predictive control for storage and power networks."""

from typing import TYPE_CHECKING

from hmpc._base.errors import Error, InputError, SolveError
from hmpc._base.lazy import on_demand

__version__ = "0.2.0"

if TYPE_CHECKING:
    from hmpc._agents.scheme import Offer, Scheme, State
    from hmpc._backends.backend import Model
    from hmpc._certificates.certificate import Certificate
    from hmpc._controller.controller import Controller
    from hmpc._controller.live import LiveController
    from hmpc._decomposition.share import Share
    from hmpc._models import LinearModel
    from hmpc._models.kalman import KalmanFilter
    from hmpc._mqtt.member_process import run_member
    from hmpc._mqtt.node_process import run_node
    from hmpc._problem.builder import Builder
    from hmpc._problem.decision import Activity, Decision, LimitStatus, Plan, Sweep, Transmission
    from hmpc._problem.layout import Hierarchy, Layout
    from hmpc._problem.problem import Point, Problem
    from hmpc._qp import Solution, solve_qp
    from hmpc._systems.kalman import ExtendedKalmanFilter
    from hmpc._systems.subsystem import Subsystem
    from hmpc._systems.system import System
    from hmpc._systems.transition import Transition
else:
    __getattr__, __dir__ = on_demand(
        __name__,
        {
            "._certificates.certificate": "Certificate",
            "._backends.backend": "Model",
            "._controller.controller": "Controller",
            "._models": "LinearModel",
            "._models.kalman": "KalmanFilter",
            "._controller.live": "LiveController",
            "._mqtt.member_process": "run_member",
            "._mqtt.node_process": "run_node",
            "._problem.builder": "Builder",
            "._problem.decision": "Activity Decision LimitStatus Plan Sweep Transmission",
            "._problem.layout": "Hierarchy Layout",
            "._problem.problem": "Point Problem",
            "._qp": "Solution solve_qp",
            "._agents.scheme": "Offer Scheme State",
            "._decomposition.share": "Share",
            "._systems.kalman": "ExtendedKalmanFilter",
            "._systems.subsystem": "Subsystem",
            "._systems.system": "System",
            "._systems.transition": "Transition",
        },
    )

__all__ = [
    "Activity",
    "Builder",
    "Certificate",
    "Controller",
    "Decision",
    "Error",
    "ExtendedKalmanFilter",
    "Hierarchy",
    "InputError",
    "KalmanFilter",
    "Layout",
    "LimitStatus",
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
    "Subsystem",
    "Sweep",
    "System",
    "Transition",
    "Transmission",
    "run_member",
    "run_node",
    "solve_qp",
]
