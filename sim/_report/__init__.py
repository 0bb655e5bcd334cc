"""Reports as single HTML files."""

from pathlib import Path

from sim._result import Result


def write_run_report(result: Result, folder: Path) -> None:
    (folder / "report.html").write_text(result.steps.to_html(), encoding="utf-8")
