"""What slow links cost on the standard grid runs, at budget 1. Nothing here is timed, so two jobs run at once.

Beside each stand the runs that could explain it away: no planning ahead, the supervisor alone, and links that are cut.
Actions are instant by default, so that the gap shows what the links do to the plan. `--late` adds what waiting costs.
"""

import sys
from concurrent.futures import ProcessPoolExecutor

from grids import CUT, DOWN, SLOW_LINKS, STANDARD_RUNS, parser, standard_run, with_events

from sim._files.tally import gap_percent
from sim._run import centralized, summarize, supervisor_alone
from sim._scenario import Scenario

SEEDS, TARGET = 3, 0.05  # percentage points between slow links and instant ones
AGENTS_CUT = {"kind": "link_outage", "at": 0}


def runs(instant: Scenario) -> list[Scenario]:
    slow = instant.changed(SLOW_LINKS)
    cut = with_events(slow, AGENTS_CUT)
    myopic = centralized(instant).changed({"control.horizon": 1})
    controls = [myopic, supervisor_alone(instant), cut, with_events(slow, CUT, DOWN)]
    return [centralized(instant), instant, *(slow.changed({"run.seed": seed}) for seed in range(SEEDS)), *controls]


def main() -> None:
    arguments = parser(__doc__)
    arguments.add_argument("--cases", nargs="+", choices=STANDARD_RUNS, default=list(STANDARD_RUNS))
    arguments.add_argument("--jobs", type=int, default=2)
    arguments.add_argument("--late", action="store_true", help="let actions take effect when their agents act")
    options, worst = arguments.parse_args(), 0.0
    titles = [
        "Case",
        "Instant",
        "Slow, by seed",
        "No planning ahead",
        "Supervisor alone",
        "Agents' links dead",
        "All links cut from step 1",
    ]
    print("|", " | ".join(titles), "|\n" + "| --- " * len(titles) + "|")
    with ProcessPoolExecutor(options.jobs) as pool:
        control = {"budget": 1, "actuation": "when_ready" if options.late else "instant"}
        jobs = [pool.map(summarize, runs(standard_run(options.load, case, **control))) for case in options.cases]
        for case, (central, *others) in zip(options.cases, jobs, strict=True):
            instant, *slow, myopic, alone, cut, dead = (gap_percent(own, central) for own in others)
            worst = max(worst, *(abs(gap - instant) for gap in slow))
            seeds = ", ".join(f"{gap:.3f}" for gap in slow)
            print(
                f"| {case} | {instant:.3f} | {seeds} | {myopic:.2f} | {alone:.3f} | {cut:.3f} | {dead:,.1f} |",
                flush=True,
            )
    print(f"Slow links move the gap by at most {worst:.4f} points. With instant actions the target is {TARGET}.")
    sys.exit(worst > TARGET and not options.late)


if __name__ == "__main__":
    main()
