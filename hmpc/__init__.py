"""Hierarchical model predictive control for storage and power networks."""

from hmpc._builder import Builder
from hmpc._certificate import Certificate
from hmpc._controller import Controller, Model
from hmpc._decision import Activity, Decision, Plan, Sweep
from hmpc._errors import Error, InputError, SolveError
from hmpc._hierarchy import Hierarchy, Layout
from hmpc._kalman import KalmanFilter
from hmpc._linear import LinearModel
from hmpc._problem import Problem
from hmpc._qp import Solution, solve_qp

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
