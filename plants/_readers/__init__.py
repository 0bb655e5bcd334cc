"""Reads users' files: grid cases and time series."""
