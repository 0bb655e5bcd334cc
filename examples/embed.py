"""A cart, brought to rest from your own loop."""

import hmpc

A, B, x = [[1, 0.1], [0, 1]], [[0.005], [0.1]], [3.0, 0.0]
model = hmpc.LinearModel(A, B, Q=1, R=0.1, terminal="riccati", u_min=-1, u_max=1)
controller = hmpc.Controller(model, horizon=40)
for _ in range(100):
    x = model.A @ x + model.B @ controller.step(x).action  # your simulator goes here
print(f"position {x[0]:.3f}, speed {x[1]:.3f}")
