"""A platoon of lorries with one-way links: each follows the one ahead, and saves drag in its slipstream."""

import casadi as ca

import hmpc

MASS, DRAG, ROLLING, POWER = 20.0, 3.6e-3, 1.2, 300.0  # in t, kN per (m/s)^2, kN and kW


def lorry(name, ahead=None):
    s = hmpc.Subsystem(name)
    speed, force = s.state("speed", min=0), s.input("force", min=-60, max=30)
    s.constraint("power", force * speed, max=POWER)
    s.cost(0.002 * force**2)
    drag = DRAG * speed**2
    if ahead is None:
        s.cost((speed - s.forecast("target")) ** 2)
    else:
        gap, closing = s.state("gap", min=8, soft=100), speed - s.neighbour(ahead, "speed")
        drag *= 1 - 0.4 * ca.exp(-gap / 30)
        s.rate(gap, -closing)
        s.cost((gap - 0.6 * speed) ** 2 + closing**2)
    s.rate(speed, (force - drag - ROLLING) / MASS)
    return s


def platoon(count=4):
    """The system, and the state that it starts from."""
    names = [f"lorry {k + 1}" for k in range(count)]
    system = hmpc.System(map(lorry, names, [None, *names]))
    return system, {name: {"speed": 20.0} | ({"gap": 14.0} if k else {}) for k, name in enumerate(names)}


if __name__ == "__main__":
    system, state = platoon()
    controller = hmpc.Controller(system, step="1s", horizon=10, budget=5)
    for second in range(30):
        forecast = {"lorry 1": {"target": [23 if later < 18 else 16 for later in range(second, second + 10)]}}
        state = system.simulate(state, controller.step(state, forecast), forecast, step="1s").state
        if second % 5 == 4:
            gaps = [f"{own['gap']:.1f} m" for own in state.values() if "gap" in own]
            print(f"{second + 1:2} s: {state['lorry 1']['speed']:.1f} m/s, with gaps of", *gaps)
