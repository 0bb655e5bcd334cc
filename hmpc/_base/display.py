"""How an object shows itself as the last line of a notebook's cell."""

import html
from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any, TypeAlias

Rows: TypeAlias = Sequence[tuple[str, str]]


class Tabular(ABC):
    """An object that shows as a short table of names and texts."""

    __slots__ = ()

    @abstractmethod
    def _rows(self) -> Rows: ...

    def _repr_html_(self) -> str:
        cell = '<{0} style="text-align: left; vertical-align: top">{1}</{0}>'.format
        rows = (
            f"<tr>{cell('th', html.escape(name))}{cell('td', html.escape(text))}</tr>" for name, text in self._rows()
        )
        return f"<table>{''.join(rows)}</table>"

    def _repr_pretty_(self, printer: Any, cycle: bool) -> None:
        printer.text(str(self))

    def __str__(self) -> str:
        return aligned(self._rows())


def aligned(rows: Rows) -> str:
    width = max(len(name) for name, _ in rows)
    return "\n".join(f"{name:<{width}}  {text}" for name, text in rows)
