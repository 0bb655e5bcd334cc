"""Coarse problems, and the nodes that solve them."""
