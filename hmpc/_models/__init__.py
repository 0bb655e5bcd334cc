"""Linear state-space models."""

from hmpc._models.model import LinearModel

__all__ = ["LinearModel"]
