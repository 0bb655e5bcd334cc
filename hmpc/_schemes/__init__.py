"""The schemes, which say what an agent's update computes. Each is one module, and one entry in `table`."""
