"""The controller as a process in your own SimPy environment."""

from collections.abc import Callable, Generator
from datetime import timedelta
from typing import Annotated, Any

import simpy
from pydantic import Field

from hmpc import Controller, Decision
from hmpc._base.schema import SECOND, Duration, Table

__all__ = ["control", "decide"]


class _Timing(Table):
    unit: Annotated[Duration, Field(gt=0)]
    latency: Duration


def decide(
    env: simpy.Environment,
    controller: Controller,
    x: Any,
    forecast: Any = None,
    *,
    previous: Any = None,
    unit: str | timedelta = "1s",
    latency: str | timedelta = "0s",
) -> simpy.Process:
    """Start one control step. The process ends when the decision is ready, and has it as its value.

    That takes the time that the agents need on the controller's network, plus `latency`. `unit` is the length of one
    unit of `env.now`.
    """
    timing = _Timing.read({"unit": unit, "latency": latency})
    decision = controller.step(x, forecast, previous=previous)  # at once, as the caller may go on to change `x`

    def wait() -> Generator[simpy.Event, Any, Decision]:
        yield env.timeout(_delay(decision, timing) / timing.unit)
        return decision

    return env.process(wait())


def control(
    env: simpy.Environment,
    controller: Controller,
    measure: Callable[[], Any],
    actuate: Callable[[Decision], object],
    *,
    forecast: Callable[[], Any] | None = None,
    unit: str | timedelta = "1s",
    latency: str | timedelta = "0s",
) -> simpy.Process:
    """Start a process that measures once per controller `step`, and actuates when each decision is ready.

    It skips the measurements that fall due while it is still deciding. An interrupt ends it.
    """
    timing, period, start = _Timing.read({"unit": unit, "latency": latency}), controller.period, env.now

    def loop() -> Generator[simpy.Event, Any, None]:
        ticks = 0  # since the start, so that rounding never adds up
        try:
            while True:
                decision = controller.step(measure(), forecast() if forecast else None)
                delay = _delay(decision, timing)
                yield env.timeout(delay / timing.unit)
                actuate(decision)
                ticks += period * max(1, -(-delay // period))
                yield env.timeout(max(start + ticks / timing.unit - env.now, 0))
        except simpy.Interrupt:
            return

    return env.process(loop())


def _delay(decision: Decision, timing: _Timing) -> int:
    return round(decision.elapsed * SECOND) + timing.latency
