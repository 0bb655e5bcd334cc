"""Nodes and their messages, the agents, and the simulation that they run in."""
