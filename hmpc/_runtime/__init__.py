"""The runtimes that nodes run on: a simulation in virtual time, or the wall clock. No node imports any of it."""
