"""Reports as single HTML files that work offline, with their figures also saved as PNG and SVG."""

from sim._report.run import write_run_report
from sim._report.study import write_study_report

__all__ = ["write_run_report", "write_study_report"]
