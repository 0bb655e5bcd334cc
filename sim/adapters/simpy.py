"""The controller as a process in your own SimPy environment."""

from collections.abc import Callable, Generator
from datetime import timedelta
from typing import Annotated, Any

import simpy
from pydantic import Field

from hmpc import Controller, Decision, InputError
from hmpc._base.arrays import Floats
from hmpc._base.schema import SECOND, Duration, Table

__all__ = ["control", "decide"]


class _Timing(Table):
    """The length of one unit of the user's clock, and the latency that is added to each decision."""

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
        yield env.timeout(_delay(controller, decision, timing) / timing.unit)
        return decision

    return env.process(wait())


def control(
    env: simpy.Environment,
    controller: Controller,
    measure: Callable[[], Any],
    actuate: Callable[[Decision], object] | None = None,
    *,
    setpoints: Callable[[Floats], object] | None = None,
    forecast: Callable[[], Any] | None = None,
    unit: str | timedelta = "1s",
    latency: str | timedelta = "0s",
) -> simpy.Process:
    """Start a process that measures once per controller `step`, and passes on what it decides.

    `setpoints` gets the action that is in force, each time that some of it changes. `actuate` gets each decision once
    all agents have acted. Measurements that fall due during the `latency` are skipped. An interrupt ends the process.

    Any of the four functions may be a generator that takes simulated time. `actuate` and `setpoints` then run as
    processes of their own. For `measure` and `forecast` the controller waits, and takes the value that they return.
    """
    timing, period, start = _Timing.read({"unit": unit, "latency": latency}), controller.period, env.now
    if actuate is None and setpoints is None:
        raise InputError("control has nowhere to send its decisions. Give it setpoints or actuate.")

    def until(ticks: int) -> simpy.Event:
        return env.timeout(max(start + ticks / timing.unit - env.now, 0))

    def send(function: Callable[[Any], object], value: object) -> None:
        if isinstance(outcome := function(value), Generator):
            env.process(outcome)

    def ask(function: Callable[[], Any] | None) -> Generator[simpy.Event, Any, Any]:
        answer = function() if function else None
        if isinstance(answer, Generator):
            return (yield from answer)
        return (yield answer) if isinstance(answer, simpy.Event) else answer

    def loop() -> Generator[simpy.Event, Any, None]:
        ticks, steps = 0, 0  # since the start, so that rounding never adds up; and how many the last decision took
        try:
            while True:
                began = env.now
                decision = controller.step((yield from ask(measure)), (yield from ask(forecast)))
                waited = round((env.now - began) * timing.unit)
                if setpoints:
                    # What was foreseen for the next step is out of date once that has been skipped.
                    if steps == 1 and decision.meanwhile is not None:
                        send(setpoints, decision.meanwhile.copy())
                    for time, action in _changes(decision, period):
                        if steps:
                            yield until(ticks + waited + time + timing.latency)
                        send(setpoints, action)
                delay = min(_delay(controller, decision, timing), period + timing.latency)  # step 0 may take longer
                delay += waited
                yield until(ticks + delay)
                if actuate:
                    send(actuate, decision)
                steps = max(1, -(-delay // period))
                ticks += steps * period
                yield until(ticks)
        except simpy.Interrupt:
            return

    return env.process(loop())


def _changes(decision: Decision, period: int) -> list[tuple[int, Floats]]:
    """Each time at which some zone acts, with the action that is in force from then on."""
    return [(round(share * period), decision._in_force(share)) for share in decision._switches()]


def _delay(controller: Controller, decision: Decision, timing: _Timing) -> int:
    return (0 if controller.actuation == "instant" else round(decision.elapsed * SECOND)) + timing.latency
