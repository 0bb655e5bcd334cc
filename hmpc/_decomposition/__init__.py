"""Cuts a problem into one share per agent, and puts the agents in order."""
