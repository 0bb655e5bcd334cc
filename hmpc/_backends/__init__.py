"""The backends, each of which is one way to decide a step: condensed, central, simulated and live."""
