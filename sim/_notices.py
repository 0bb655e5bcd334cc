"""What the command and the reports both have to say about how a result came about."""

from typing import Any

_FREE = "were computed by an earlier release, in which reports and agreement took no time and were never lost"
OLD_RUNS = f"{{}} saved run(s) {_FREE}. They have a value under version_1_steps. A new folder computes them again."
IDEAL_LINKS = (
    "The supervisor's links are ideal, with no delay and no random loss. "
    'Set network.supervisor = "same" to give them those of the other links.'
)


def notices(summary: dict[str, Any]) -> list[tuple[str, str]]:
    """Each with a word to list it under."""
    found = [("links", IDEAL_LINKS)] * (summary.get("supervisor_links") == "ideal")
    if missed := summary.get("reports_missed"):
        found.append(("reports", f"{missed:,} report(s) did not reach their supervisor in time."))
    if steps := summary.get("version_1_steps"):
        found.append(("resumed", f"The first {steps:,} step(s) {_FREE}."))
    return found
