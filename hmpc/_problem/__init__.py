"""The staged QP, its units, and the plans and decisions that are made for it."""
