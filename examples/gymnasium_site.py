"""A home battery as a Gymnasium environment: the controller against a random policy. It needs hmpc[gymnasium]."""

from sim.adapters.gymnasium import PlantEnv, Policy

env = PlantEnv(
    {
        "plant": {
            "kind": "site",
            "battery": {"power": 5, "energy": 10, "efficiency": 0.95},
            "solar": {"shape": "daily", "peak": 5},
            "import_price": [{"from": "07:00", "price": 0.32}, {"from": "23:00", "price": 0.14}],
            "export_price": 0.06,
        },
        "load": {"shape": "daily", "peak": 2, "noise": 0.02},
        "run": {"steps": 48},
    }
)
env.action_space.seed(0)


def cost_of(policy):
    observation, _ = env.reset(seed=0)
    cost, over = 0.0, False
    while not over:
        observation, reward, _, over, _ = env.step(policy(observation))
        cost -= reward
    return cost


costs = {"controller": cost_of(Policy(env)), "random": cost_of(lambda observation: env.action_space.sample())}
for name, cost in costs.items():
    print(f"{name:12}{cost:6.2f}")
