"""Reports as single HTML files."""

from pathlib import Path

from sim._report.study import write_study_report
from sim._result import Result

__all__ = ["write_run_report", "write_study_report"]


def write_run_report(result: Result, folder: Path) -> None:
    (folder / "report.html").write_text(result.steps.to_html(), encoding="utf-8")
