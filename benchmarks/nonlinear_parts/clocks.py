"""The time that each agent of a nonlinear system works in a step."""

import time
from collections import Counter
from contextlib import ExitStack, contextmanager
from unittest.mock import patch

from hmpc._agents.agent import Agent
from hmpc._backends.record import StepRecord
from hmpc._backends.setup import Setup
from hmpc._supervisors.supervisor import Supervisor
from hmpc._systems.model import SystemModel


class Timed:
    """An awaitable that counts the time for which a coroutine runs, but not that in which it waits."""

    def __init__(self, coroutine, count):
        self._coroutine, self._count = coroutine, count

    def __await__(self):
        while True:
            began = time.perf_counter()
            try:
                awaited = self._coroutine.send(None)
            except StopIteration:
                return
            finally:
                self._count(time.perf_counter() - began)
            yield awaited


@contextmanager
def clocks():
    """Seconds by agent, and for the "supervisor". The first linearizations of all agents count as "linearizing"."""
    seconds = Counter()

    def work(kind, key):
        async def timed(node, original=kind.work):
            await Timed(original(node), lambda taken: seconds.update({key(node): taken}))

        return patch.object(kind, "work", timed)

    def call(kind, name, key, sign=1):
        def timed(*arguments, original=getattr(kind, name)):  # noqa: B008
            began = time.perf_counter()
            result = original(*arguments)
            seconds[key(*arguments)] += sign * (time.perf_counter() - began)
            return result

        return patch.object(kind, name, timed)

    patches = [
        work(Agent, lambda agent: agent.address),
        work(Supervisor, lambda node: "supervisor"),
        *(call(Agent, name, lambda agent, *_: agent.address) for name in ("begin", "end")),
        call(StepRecord, "see_update", lambda record, agent, *_: agent, -1),  # the records are no agent's work
        call(SystemModel, "linearized", lambda *_: "linearizing"),
        call(Setup, "update", lambda *_: "linearizing"),
    ]
    with ExitStack() as stack:
        for own in patches:
            stack.enter_context(own)
        yield seconds
