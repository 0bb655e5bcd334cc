"""How a step can end, and whose plan it can act on."""

from typing import Literal, TypeAlias

Status: TypeAlias = Literal[
    "converged", "budget", "deadline", "supervisor", "stalled", "diverged", "infeasible_block", "failed"
]
Source: TypeAlias = Literal["agent", "supervisor", "previous", "central"]

FAILURES = ("stalled", "diverged", "infeasible_block", "failed")

_USE_DEFAULT = 'Use the default scheme, scheme = "auto", whose soft interfaces converge on every convex problem.'
EXPLANATIONS: dict[Status, str] = {
    "converged": "The plan is optimal within the tolerance.",
    "budget": "The budget ran out before the agents agreed. Raise budget for a better plan.",
    "deadline": "The deadline came before the agents agreed. Allow more time for a better plan.",
    "supervisor": "With a budget of 0 the plan is the supervisor's coarse one.",
    "stalled": f"The agents stopped getting closer. {_USE_DEFAULT}",
    "diverged": f"The agents moved further and further apart. {_USE_DEFAULT}",
    "infeasible_block": f"An agent's block is infeasible once its neighbours' values are fixed. {_USE_DEFAULT}",
    "failed": "No solver could solve an agent's problem. Look for costs or limits of extreme size.",
}
