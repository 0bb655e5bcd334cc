"""Small streets of homes under shared limits, and a closed loop that watches those limits at every moment."""

import numpy as np

import hmpc
import sim


def home(name, capacity=10.0, power=5.0, wear=0.0, unit=1.0):
    s = hmpc.Subsystem(name)
    load, price = s.forecast("load"), s.forecast("price")
    level = s.state("level", min=0, max=capacity * unit)
    charge = s.input("power", min=-power * unit, max=power * unit)
    s.next(level, level + charge)
    s.cost(price * s.output("draw", load + charge) + wear * charge**2)
    return s


def street(count=4, most=2.0, wear=0.0):
    system = hmpc.System(home(f"home {k}", 5 + 2 * k, wear=wear) for k in range(count))
    system.limit("transformer", "draw", max=most * count)
    return system


def prices(step, horizon):
    return 0.25 + 0.15 * np.sin((step + np.arange(horizon)) * np.pi / 4)


def measured(system, step=0, horizon=8):
    """The same state and forecast for a home, whoever else is in the street."""
    state, forecast = {}, {}
    for subsystem in system.subsystems:
        k = int(subsystem.name.split()[-1])
        state[subsystem.name] = {"level": float(k % 3)}
        load = 1 + 0.5 * np.cos(k + step + np.arange(horizon))
        forecast[subsystem.name] = {"load": load, "price": prices(step + k % 2, horizon)}
    return state, forecast


def drawn(system, decision, forecast):
    """Each home's draw in each piece of the step."""
    names = [subsystem.name for subsystem in system.subsystems]
    loads = np.array([forecast[name]["load"][0] for name in names])
    return [dict(zip(names, loads + action, strict=True)) for share, action in decision.pieces() if share > 0]


def storm(seed, steps=8, horizon=6):
    """A run with random settings, faults, departures and arrivals. It gives the largest overload, and who was named."""
    random = np.random.default_rng(seed)
    count, period = int(random.integers(2, 9)), float(random.choice([3, 10, 3600]))
    system, most = hmpc.System(home(f"home {k}", random.uniform(2, 12)) for k in range(count)), random.uniform(1.5, 2.5)
    feeders = [range(0, count // 2), range(count // 2, count)] if random.random() < 0.6 else []
    limits = {
        "transformer": (None, -random.uniform(0, 2) * count if random.random() < 0.4 else None, most * (count + 1))
    }
    for number, members in enumerate(feeders):
        limits[f"feeder {number}"] = [f"home {k}" for k in members], None, random.uniform(1.5, 3) * len(members)
    for name, (members, least, greatest) in limits.items():
        system.limit(name, "draw", least, greatest, members)

    delay, events = float(random.choice([0, 0.02, 0.3, 2])), []
    for _ in range(random.integers(0, 6)):  # most faults strike while the agents are at work
        at = period * random.integers(steps) + random.uniform(0, min(period, 0.5 + 8 * delay))
        event = {"at": f"{at:.4f}s", "duration": f"{random.choice([0.3, period, 3 * period]):.4f}s"}
        agent = int(random.integers(count))
        kinds = [
            {"kind": "agent_crash", "agent": agent},
            {"kind": "supervisor_outage"},
            {"kind": "link_outage", "between": [-1, agent]},
        ]
        events.append(event | kinds[random.integers(3)])
    links = {"delay": f"{delay}s", "jitter": f"{delay}s", "loss": float(random.choice([0, 0.2, 0.5, 0.9]))}
    network = sim.Network(seed=seed, events=events, supervisor="same", duplicates=0.1, **links)
    settings = {"budget": int(random.choice([1, 2, 3, 6])), "meanwhile": str(random.choice(["plan", "plan", "hold"]))}
    settings["supervisor"] = "none" if random.random() < 0.1 else "time"
    controller = hmpc.Controller(system, network=network, step=f"{period}s", horizon=horizon, **settings)

    state, overload, named = measured(system)[0], 0.0, set()
    for step in range(steps):
        if step and random.random() < 0.2 and len(system.subsystems) > 1:
            system.remove(system.subsystems[random.integers(len(system.subsystems))].name)
        if step == 3 and random.random() < 0.5:
            system.add(home(f"home {count}"))
            state[f"home {count}"] = {"level": 0.0}
        forecast = measured(system, step, horizon)[1]
        decision = controller.step(state, forecast)
        for draws in drawn(system, decision, forecast):
            for members, least, greatest in limits.values():
                total = sum(draws.get(name, 0.0) for name in members or draws)
                overload = max(overload, total - greatest, -np.inf if least is None else least - total)
        for status in decision.limits.values():
            named |= set(status.exceeded_by)
            lows, highs = np.sum(list(status.allowances.values()), axis=0)
            assert (highs <= status.max + 1e-9).all()
            assert (lows >= status.min - 1e-9).all()
        state = system.simulate(state, decision, forecast).state
    return overload, named
