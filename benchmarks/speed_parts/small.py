"""Steps on small plants: beside solvers that are used directly, and in four time blocks beside the release."""

from collections.abc import Callable
from pathlib import Path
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


def _in_blocks(plant: Plant, states: np.ndarray) -> dict[str, Any]:
    return dict(zip(("actions", "seconds"), replay(ours(plant, blocks=4), states), strict=True))


def blocks(release: Path) -> None:
    for name, plant in PLANTS.items():
        states = closed_loop(plant, daqp_kept(plant), BLOCK_STEPS if len(plant.A) < 30 else 5)  # the release is slow
        exact = replay(daqp_kept(plant), states)[0]
        rounds = [[isolated(_in_blocks, plant, states, checkout=own) for own in (None, release)] for _ in range(3)]
        runs = list(zip(*rounds, strict=True))
        mine, theirs = (np.min([run["seconds"][1:] for run in own], axis=0) for own in runs)
        ratios = np.median(theirs) / np.median(mine), theirs.mean() / mine.mean()
        print("{}, 4 blocks: {:.1f} x as fast as the release by the median, {:.1f} x by the mean".format(name, *ratios))
        for who, seconds, (run, *_) in zip(("hmpc", "release"), (mine, theirs), runs, strict=True):
            error = np.abs(run["actions"] - exact).max()
            print(
                f"  {who:<10}{1e3 * np.median(seconds):6.1f} ms, actions within {error:.0e}, {run['mib']:.0f} MiB",
                flush=True,
            )
