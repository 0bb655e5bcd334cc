"""Ways into other simulators. Import the one that you need: `simpy`, `gymnasium` or `mosaik`."""
