"""The controllers that users call: settings and a model in, then a measurement in and a decision out."""
