"""Runs coroutines for callers that are not coroutines."""

import asyncio
from collections.abc import Callable, Coroutine
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeVar

Result = TypeVar("Result")


def block_on(coroutine: Coroutine[Any, Any, Result], abandon: Callable[[], None] = lambda: None) -> Result:
    """Run it on an event loop of its own, also where one is already running, as in a notebook.

    There it runs in a thread, which Ctrl-C does not reach: `abandon` must make it end soon.
    """
    try:
        asyncio.get_running_loop()
    except RuntimeError:
        pass
    else:
        with ThreadPoolExecutor(1) as thread:
            try:
                return thread.submit(lambda: block_on(coroutine)).result()
            except BaseException:
                abandon()
                raise
    loop = asyncio.new_event_loop()
    try:
        return loop.run_until_complete(coroutine)
    finally:
        # After Ctrl-C the agents are still waiting.
        while tasks := asyncio.all_tasks(loop):
            for task in tasks:
                task.cancel()
            loop.run_until_complete(asyncio.gather(*tasks, return_exceptions=True))
        loop.close()


def at_once(coroutine: Coroutine[Any, Any, Result]) -> Result:
    """Run one that never waits. An event loop would cost more than a small solve does."""
    try:
        coroutine.send(None)
    except StopIteration as end:
        result: Result = end.value
        return result
    raise AssertionError("the coroutine waited")
