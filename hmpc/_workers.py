"""Where the agents' updates are computed."""

from collections.abc import Callable
from functools import partial

from hmpc._state import Kernel, State


class Workers:
    """Computes each update in this process, when its result is asked for."""

    def submit(self, agent: int, kernel: Kernel, state: State, number: int, settle: bool) -> Callable[[], State]:
        return partial(kernel.update, state, number, settle)

    def close(self) -> None:
        pass
