"""What a live run records beyond a simulated one, and the network on which the simulator replays it."""

import os
from pathlib import Path
from typing import Any

from hmpc import InputError
from hmpc._base.schema import SECOND
from sim._files.journal import Journal
from sim._files.names import DELAYS, SUPERVISOR_DELAYS
from sim._files.reader import read_summary
from sim._loop import Step


def record_delays(journal: Journal, step: Step) -> None:
    if readings := step.readings:
        for name, delays in ((DELAYS, readings.delays), (SUPERVISOR_DELAYS, readings.supervisor_delays)):
            journal.append(name, "".join("lost\n" if delay is None else f"{1000 * delay:.3f}ms\n" for delay in delays))


def recorded_network(folder: str | os.PathLike[str]) -> dict[str, Any]:
    """The `[network]` table with the delays and the solve times of the live run in this folder."""
    times = read_summary(folder).get("solve_seconds")
    if not isinstance(times, dict) or not all(isinstance(time, int | float) for time in times.values()):
        raise InputError(f"{folder} holds no live run. Give the output folder of `hmpc run --live`.")

    def table(trace: str, seconds: list[float]) -> dict[str, Any]:
        path = Path(folder).absolute() / trace
        return {"solve_time": _duration(sum(seconds) / max(len(seconds), 1))} | (
            {"trace": str(path)} if path.exists() else {}
        )

    agents = {int(name[6:]): time for name, time in times.items() if name[:6] == "agent-" and name[6:].isdecimal()}
    above = [time for name, time in times.items() if name.startswith("supervisor")]
    return table(DELAYS, list(agents.values())) | {
        "agent": [{"id": number, "solve_time": _duration(time)} for number, time in agents.items()],
        "supervisor": table(SUPERVISOR_DELAYS, above),
    }


def _duration(seconds: float) -> str:
    return f"{seconds * SECOND:.0f}ns"
