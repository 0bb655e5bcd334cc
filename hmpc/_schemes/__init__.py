"""What an agent's update computes. Nothing here waits or sends."""
