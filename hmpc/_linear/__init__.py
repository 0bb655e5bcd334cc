"""Linear state-space models."""

from hmpc._linear.model import LinearModel

__all__ = ["LinearModel"]
