"""The neighbourhood plant: homes under feeders and a transformer."""
