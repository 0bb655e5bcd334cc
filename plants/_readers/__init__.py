"""The readers of users' files: grid cases and time series."""
