"""An FMU as the plant of a `System` or of a linear model."""
