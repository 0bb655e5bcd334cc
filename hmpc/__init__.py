"""Hierarchical model predictive control."""

from hmpc._errors import Error, InputError, SolveError

__all__ = ["Error", "InputError", "SolveError"]
