"""Four water tanks in a square. The first has the only pump, and the last has a leak and a level to reach.

The pump's agent has no reason of its own to pump: it learns of one from its neighbours' prices. Run this file, or
`hmpc run examples/tanks.toml --system examples/tanks.py --compare`.
"""

import casadi as ca

import hmpc

AREA, PIPE = 0.1, 0.005 * (2 * 9.81) ** 0.5


def flow(head):
    """Torricelli's law. Near 0, where a square root is infinitely steep, a cubic takes its place."""
    near = head / 0.01
    root = ca.if_else(ca.fabs(near) < 1, 0.1 * (1.25 * near - 0.25 * near**3), ca.sign(head) * ca.sqrt(ca.fabs(head)))
    return PIPE * root


def tank(number, neighbours):
    s = hmpc.Subsystem(f"tank {number}")
    level = s.state("level", max=3)
    inflow = sum(flow(s.neighbour(f"tank {other}", "level") - level) for other in neighbours)
    if number == 1:
        pump = s.input("pump", min=0, max=0.2)
        inflow += pump
        s.cost(0.1 * pump**2)
    if number == 4:
        inflow -= 0.01
        s.cost((level - 2) ** 2)
        s.terminal_cost((level - 2) ** 2)
    s.rate(level, inflow / AREA)
    return s


system = hmpc.System([tank(1, [2, 3]), tank(2, [1, 4]), tank(3, [1, 4]), tank(4, [2, 3])])

if __name__ == "__main__":
    controller = hmpc.Controller(system, step="250ms", horizon=20, budget=5, linearizations=1)
    state = {subsystem.name: {"level": 0.5} for subsystem in system.subsystems}
    for step in range(40):
        state = system.simulate(state, controller.step(state), step="250ms").state
        if step % 5 == 4:
            print(f"{(step + 1) / 4:5.2f} s:", *(f"{own['level']:.2f} m" for own in state.values()))
