"""Runs nodes on a simulated clock and simulated links, and watches them. No node imports any of it."""
