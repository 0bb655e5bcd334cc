"""Steps on small plants: beside solvers that are used directly, and in four time blocks."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from isolated import isolated

from speed_parts.small_peers import PEERS, daqp_kept
from speed_parts.small_plants import PLANTS, Plant, Policy, closed_loop, ours, replay

STEPS, BLOCK_STEPS, ROUNDS = 300, 60, 5


def _in_turns(plant: Plant, states: np.ndarray, makers: list[Callable[[Plant], Policy]]) -> dict[str, Any]:
    """Each policy's actions, and each step's least time over the rounds. All meet the same states."""
    rounds = [[replay(make(plant), states) for make in makers] for _ in range(ROUNDS)]
    return {"runs": [(own[0][0], np.min([seconds for _, seconds in own], axis=0)) for own in zip(*rounds, strict=True)]}


def small() -> None:
    for name, plant in PLANTS.items():
        states = closed_loop(plant, daqp_kept(plant), STEPS)
        makers = [ours, *(make for variants in PEERS.values() for make in variants)]
        (actions, mine), *others = isolated(_in_turns, plant, states, makers)["runs"]
        limited, memory = (np.abs(actions) > plant.u_max - 1e-9).any(axis=1), isolated(_in_turns, plant, states, [ours])
        pressed = (np.abs(states @ plant.A.T + actions @ plant.B.T) > plant.x_max - 1e-9).any(axis=1)
        print(f"{name}: an input is at its limit in {limited.mean():.0%} of the steps, a state in {pressed.mean():.0%}")
        print(f"  {'hmpc':<24}{_times(mine)}; set-up {1e3 * mine[0]:.0f} ms, {memory['mib']:.0f} MiB")
        for peer, variants in PEERS.items():
            theirs, seconds = min((others.pop(0) for _ in variants), key=lambda run: np.median(run[1]))
            ratio, difference = np.median(mine) / np.median(seconds), np.abs(actions - theirs).max()
            print(
                f"  {peer:<24}{_times(seconds)}; ours takes {ratio:.2f} x; actions within {difference:.0e}", flush=True
            )


def _times(seconds: np.ndarray) -> str:
    """The first step is left out, as it holds hmpc's set-up."""
    return f"median {1e6 * np.median(seconds[1:]):7.1f} us, worst {1e6 * seconds[1:].max():7.1f} us"


def blocks() -> None:
    for name, plant in PLANTS.items():
        states = closed_loop(plant, daqp_kept(plant), BLOCK_STEPS)
        (actions, seconds), (exact, whole) = _in_turns(plant, states, [partial(ours, blocks=4), daqp_kept])["runs"]
        ratio, error = np.median(seconds) / np.median(whole), np.abs(actions - exact).max()
        print(f"{name}, 4 blocks: {_times(seconds)}; {ratio:.0f} x DAQP's; actions within {error:.0e}", flush=True)
