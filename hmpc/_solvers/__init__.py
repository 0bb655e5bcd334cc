"""QP solvers: one scaled problem in, one checked point out."""
