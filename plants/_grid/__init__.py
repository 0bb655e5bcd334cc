"""The grid plant: a DC power network with generators and stores."""
