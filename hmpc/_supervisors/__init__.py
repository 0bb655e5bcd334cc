"""The supervisors, which warm-start the agents from a coarse problem. Each is one module, and one entry in `table`."""
