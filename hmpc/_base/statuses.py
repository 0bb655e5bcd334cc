"""How a step can end, and whose plan it can act on."""

from typing import Literal, TypeAlias

Status: TypeAlias = Literal[
    "converged",
    "budget",
    "deadline",
    "supervisor",
    "absent",
    "linearizations",
    "stalled",
    "diverged",
    "infeasible_block",
    "infeasible",
    "failed",
]
Source: TypeAlias = Literal["agent", "supervisor", "previous", "central"]

FAILURES = ("stalled", "diverged", "infeasible_block", "infeasible", "failed")

_OFTEN = 0.25  # a share of messages that is more than just the last ones of a step
_OTHER_SCHEME = 'If you chose the scheme, try scheme = "auto". Otherwise look for costs or limits of extreme size.'
EXPLANATIONS: dict[Status, str] = {
    "converged": "The plan is optimal within the tolerance.",
    "budget": "The budget ran out before the agents agreed.",
    "deadline": "The deadline came before the agents agreed.",
    "supervisor": "With a budget of 0 the agents solve nothing. They follow the supervisor's plan, if it arrives.",
    "absent": "An agent's process is gone, so its devices follow its last plan. Start it again, or check its link.",
    "linearizations": (
        "The plan is not yet optimal for the nonlinear model. "
        "Allow more linearizations, if you limited them, or smooth any kink in the model."
    ),
    "infeasible": "No plan near this one keeps the nonlinear model's hard limits. Relax a limit, or make it soft.",
    "stalled": f"The agents stopped getting closer. {_OTHER_SCHEME}",
    "diverged": f"The agents moved further and further apart. {_OTHER_SCHEME}",
    "infeasible_block": f"An agent's block is infeasible once its neighbours' values are fixed. {_OTHER_SCHEME}",
    "failed": "No solver could solve an agent's problem. Look for costs or limits of extreme size.",
}


def explain(
    status: Status, updates: int, silent: bool, late: bool, stores: bool, overran: bool = False, delayed: float = 0.0
) -> str:
    """A status with its remedy.

    That depends on whether the links between agents were `silent`, actions are `late`, a solve `overran` its step, and
    what share of the messages was `delayed` into a later one.
    """
    text = EXPLANATIONS[status]
    if status == "converged" and stores:  # at negative prices, choosing their directions is not convex
        return "The plan is optimal within the tolerance, for the directions in which it runs the stores."
    if status not in ("budget", "deadline"):
        return text
    if status == "deadline" and overran:
        return "A solve outlasted its step, and its plan took effect late. Compare step with the network's solve_time."
    if status == "deadline" and not updates:
        return (
            "The deadline came before any agent had solved. Compare step and deadline with the network's delay, "
            "and with its solve_time, which is not 0 by default."
        )
    if silent:
        return f"{text} Every message between them was lost, so more solves or time would not help."
    if delayed > _OFTEN:
        return f"{text} Messages arrived only in a later step. A shorter delay or a longer step would help most."
    if late:
        more = "A larger budget" if status == "budget" else "More time"
        return f"{text} {more} gives a plan nearer the optimum, but a later action. A study finds what costs least."
    return f"{text} {'Raise budget' if status == 'budget' else 'Allow more time'} for a plan nearer the optimum."
