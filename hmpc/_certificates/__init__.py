"""What can be proven about convergence before a run."""
