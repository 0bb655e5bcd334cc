"""The scenarios that the grid benchmarks share."""

import argparse
import re
from pathlib import Path
from typing import Any

from sim._scenario import Scenario


def parser(description: str | None) -> argparse.ArgumentParser:
    result = argparse.ArgumentParser(description=description, formatter_class=argparse.RawDescriptionHelpFormatter)
    result.add_argument("load", type=Path, help="ENTSO-E's export of Bulgaria's total load in 2020, as CSV")
    return result


def scenario(load: Path, case: str, peak: float = 1.15, **control: Any) -> Scenario:
    """A PGLib case with a standard store at every tenth bus, under the load from 6 January 2020 on."""
    buses = int(re.findall(r"\d+", case)[0])
    return Scenario.load(
        {
            "plant": {"kind": "grid", "case": f"pglib:{case}", "fleet": min(round(buses / 10), 500)},
            "load": {"file": str(load), "actual": "Actual Total Load", "forecast": "Day-ahead", "peak": peak},
            "run": {"start": "2020-01-06 00:00"},
            "control": control,
        }
    )
