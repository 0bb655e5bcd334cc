"""Studies: scenario keys crossed with seeds, each run compared with its baselines."""
