"""Hierarchical model predictive control for storage and power networks."""

from hmpc._base.errors import Error, InputError, SolveError
from hmpc._certificates.certificate import Certificate
from hmpc._control.controller import Controller, Model
from hmpc._linear import LinearModel
from hmpc._linear.kalman import KalmanFilter
from hmpc._problem.builder import Builder
from hmpc._problem.decision import Activity, Decision, Plan, Sweep
from hmpc._problem.problem import Problem
from hmpc._qp import Solution, solve_qp
from hmpc._supervisors.hierarchy import Hierarchy, Layout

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
    "Model",
    "Plan",
    "Problem",
    "Solution",
    "SolveError",
    "Sweep",
    "solve_qp",
]
