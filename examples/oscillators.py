"""A chain of Van der Pol oscillators, each with its own agent. They are brought to rest together."""

import hmpc


def oscillator(name, neighbours):
    s = hmpc.Subsystem(name)
    position, speed, force = s.state("position"), s.state("speed"), s.input("force", min=-1, max=1)
    stretches = [s.neighbour(other, "position") - position for other in neighbours]
    s.rate(position, speed)
    s.rate(speed, (1 - position**2) * speed - position + force + sum(stretches))
    s.cost(speed**2 + 0.1 * force**2 + sum(stretch**2 for stretch in stretches))
    s.terminal_cost(speed**2)
    return s


def chain(count=3):
    """The system, and the state that it starts from."""
    names = [f"oscillator {k + 1}" for k in range(count)]
    system = hmpc.System(
        oscillator(name, names[max(k - 1, 0) : k] + names[k + 1 : k + 2]) for k, name in enumerate(names)
    )
    return system, {name: {"position": (0.5, 0.25, 0.75)[k % 3], "speed": 0.0} for k, name in enumerate(names)}


if __name__ == "__main__":
    system, state = chain()
    controller, cost = hmpc.Controller(system, step="100ms", horizon=10, budget=5, linearizations=1), 0.0
    for _ in range(30):
        moved = system.simulate(state, controller.step(state), step="100ms")
        state, cost = moved.state, cost + moved.cost
    print(f"Thirty steps cost {cost:.4f}.")
