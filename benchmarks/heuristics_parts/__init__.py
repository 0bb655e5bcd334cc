"""The workloads and the table of `heuristics.py`."""
