"""Plants, and readers for their data."""
