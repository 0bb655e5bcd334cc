"""Subproblems and their coupling variables, the cutting of a whole problem into them, and coarse grids."""
