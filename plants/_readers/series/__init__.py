"""Time series from CSV files and workbooks. Inside, times and durations are integer microseconds."""

from plants._readers.series.matching import Match, match
from plants._readers.series.series import Series
from plants._readers.series.table import Table, read_table

__all__ = ["Match", "Series", "Table", "match", "read_table"]
