"""Hierarchical model predictive control for storage and power networks."""

from hmpc._builder import Builder
from hmpc._controller import Controller, Model
from hmpc._decision import Activity, Decision, Plan, Sweep
from hmpc._errors import Error, InputError, SolveError
from hmpc._hierarchy import Hierarchy, Layout
from hmpc._problem import Problem

__all__ = [
    "Activity",
    "Builder",
    "Controller",
    "Decision",
    "Error",
    "Hierarchy",
    "InputError",
    "Layout",
    "Model",
    "Plan",
    "Problem",
    "SolveError",
    "Sweep",
]
