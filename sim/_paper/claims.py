"""What the paper says of its case studies, beside what a study measured."""

from typing import NamedTuple

import numpy as np

from sim._paper.cases import ACCURACY, SWEEPS
from sim._paper.study import Study


class Claim(NamedTuple):
    """One statement of the paper, with what was measured and whether it holds."""

    case: str
    claim: str
    measured: str
    holds: bool | None  # None for a figure that the paper does not give


def claims(study: Study) -> list[Claim]:
    case, errors = study.case, study.errors
    size = float(np.linalg.norm(case.optimum)) or 1.0
    floor = 1e-12 * size  # below it, errors are rounding and their ratios mean nothing

    def gain(name: str, over: str, sweep: int) -> float:
        return max(errors[over][sweep - 1], floor) / max(errors[name][sweep - 1], floor)

    radius, start = study.radius, gain("coarse", "lexicographic", 1)
    firsts = [errors[name][0] for name in study.resolutions.values()]
    by_resolution = ", ".join(f"{error:.3g} (Mc = {mc})" for mc, error in zip(study.resolutions, firsts, strict=True))
    falling = bool(np.all(np.diff(firsts) < 0))
    rows: list[tuple[str, str, bool | None]] = [
        (
            "The sweeps converge: their radius is below 1",
            "too large to compute" if radius is None else f"radius {radius:.6f}",
            None if radius is None else radius < 1,
        ),
        ("A coarse start lowers the first sweep's error", f"{start:.2f} times lower", start > 1),
    ]
    if case.spatial:
        orders = [max(errors[name][9], floor) for name in ("lexicographic", "spiral", "red_black", "by_disturbance")]
        rows += [
            ("A finer coarse grid helps", f"first errors {by_resolution}", falling),
            (
                "The four orders perform about equally",
                f"errors {min(orders):.3g} to {max(orders):.3g} at sweep 10",
                max(orders) < 3 * min(orders),
            ),
        ]
    else:
        left, sequential = errors["coarse"][-1] / size, gain("sequential", "lexicographic", 10)
        reverse = min(gain("reverse", other, 10) for other in ("lexicographic", "forward_backward", "red_black"))
        rows += [
            ("From a coarse start, about 30 sweeps converge", f"relative error {left:.2g} at sweep 30", left < 0.01),
            ("A finer coarse grid need not help", f"first errors {by_resolution}", not falling),
            ("Sequential coarsening gains about 70 times", f"{sequential:.1f} times at step 10", sequential >= 63),
            ("The reverse order is the best", f"{reverse:.2f} times below the next at sweep 10", reverse > 1),
        ]
    ours, name = case.improvement.name, case.improvement.words
    needed = [case.sweeps_needed(errors[run]) or f"over {SWEEPS}" for run in (ours, "lexicographic")]
    rows.append((f"Beyond the paper: sweeps to {ACCURACY:g}", f"{needed[0]} with {name}, {needed[1]} without", None))
    return [Claim("spatial" if case.spatial else "temporal", *row) for row in rows]


def as_table(rows: list[Claim]) -> str:
    """In Markdown, padded so that it also reads well as plain text."""
    verdicts = {True: "yes", False: "no", None: ""}
    cells = [("Case", "The paper's claim", "Measured", "Holds"), *((*row[:3], verdicts[row.holds]) for row in rows)]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    lines = [[cell.ljust(width) for cell, width in zip(line, widths, strict=True)] for line in cells]
    lines.insert(1, ["-" * width for width in widths])
    return "\n".join(f"| {' | '.join(line)} |" for line in lines)
