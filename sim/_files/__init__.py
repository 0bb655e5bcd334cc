"""A run's files: how they are written, read and resumed."""
