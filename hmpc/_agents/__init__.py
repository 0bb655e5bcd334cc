"""What a node is, how it talks, and the agents."""
