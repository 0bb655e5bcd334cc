"""The simulated network: what its links and its faults do to messages."""
