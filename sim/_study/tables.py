"""A study as short tables."""

import html
from typing import Any

import pandas as pd

from sim._study import statistics

_SHOWN_SETTINGS = 40


def as_html(results: pd.DataFrame, keys: list[str]) -> str:
    """The study as a notebook shows it. Every run is still a row of `results`."""
    texts = [settings_table(results, keys)]
    if best := results.attrs.get("best_budgets"):
        texts.append(best_table(best, keys))
    failed = statistics.failed(results).sum()
    texts.append(f"{len(results):,} run(s), {failed:,} failed. These are means over seeds, and each run is a row.")
    return "".join(f"<pre>{html.escape(text)}</pre>" for text in texts)


def settings_table(results: pd.DataFrame, keys: list[str]) -> str:
    """One line for each setting, with means over its seeds."""
    columns = {"gap_percent": "gap %", "decision_seconds": "decision s", "updates": "updates"}
    columns |= {"unconverged_steps": "unconverged steps"}
    numbers = results.reindex(columns=list(columns)).astype(float).rename(columns=columns)
    groups = numbers.groupby([results[key].astype(str) for key in keys or ["seed"]], sort=False)
    table = groups.mean()
    if len(table) < len(results):
        table.insert(1, "worst gap %", groups["gap %"].max())
    formats = {
        name: ("{:+.4f}" if name.endswith("%") else "{:.4g}" if name.endswith(" s") else "{:.6g}").format
        for name in table
    }
    text = table.head(_SHOWN_SETTINGS).reset_index().to_string(index=False, formatters=formats, na_rep="-")
    return str(text) + (f"\nand {len(table) - _SHOWN_SETTINGS} more" if len(table) > _SHOWN_SETTINGS else "")


def best_table(rows: list[dict[str, Any]], keys: list[str]) -> str:
    undecided = any(row["too_few_seeds"] for row in rows)
    lines = [
        {key: str(row[key]) for key in keys if key in row}
        | {"best budget": f"{row['best_budget']}{'*' * row['at_an_end']}", "gap %": f"{row['gap_percent']:+.4f}"}
        | {"decision s": f"{row['decision_seconds']:.4g}"}
        | {"not clearly worse": ", ".join(map(str, row["not_clearly_worse"])) or "-"}
        | ({"too few seeds": ", ".join(map(str, row["too_few_seeds"])) or "-"} if undecided else {})
        for row in rows[:_SHOWN_SETTINGS]
    ]
    ends = "\n* At an end of the budgets that were tried." * any(row["at_an_end"] for row in rows)
    caution = (
        "\nToo few seeds: these budgets may be much worse, or not at all. See their gaps, or add seeds." * undecided
    )
    return f"{pd.DataFrame(lines).to_string(index=False)}{ends}{caution}"
