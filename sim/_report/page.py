"""A page of sections that hold text, tables and figures. Only the template writes HTML, and it escapes everything."""

import base64
import io
import re
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from importlib.resources import files
from numbers import Real
from pathlib import Path
from typing import Any

import jinja2
from matplotlib.figure import Figure

from sim._files.names import FIGURES, REPORT, write_whole
from sim._report.style import styled
from sim._words import number

_ROWS = 500  # a longer table is for the CSV files
_OPEN_ROWS = 30


class Page:
    """A report under construction, which saves its figures as they are added."""

    def __init__(self, title: str, folder: Path) -> None:
        self.title, self._folder = title, folder
        self.sections: dict[str, list[dict[str, Any]]] = {}
        self._blocks: list[dict[str, Any]] = []
        self._names: set[str] = set()

    def section(self, heading: str) -> None:
        """What follows goes under this heading. An empty section is not shown."""
        self._blocks = self.sections.setdefault(heading, [])

    def text(self, text: str, warning: bool = False) -> None:
        self._blocks.append({"kind": "text", "text": text, "warning": warning})

    def numbers(self, numbers: dict[str, str]) -> None:
        self._blocks.append({"kind": "numbers", "numbers": numbers})

    def table(
        self, caption: str, header: Sequence[str], rows: Iterable[Sequence[Any]], folded: bool = False, digits: int = 4
    ) -> None:
        if not (rows := list(rows)):
            return
        self._blocks.append(
            {
                "kind": "table",
                "caption": caption + (f" (the first {_ROWS} of {len(rows):,} rows)" if len(rows) > _ROWS else ""),
                "header": header,
                "numeric": [any(isinstance(cell, Real) for cell in column) for column in zip(*rows, strict=True)],
                "rows": [[number(cell, digits) for cell in row] for row in rows[:_ROWS]],
                "folded": folded or len(rows) > _OPEN_ROWS,
            }
        )

    def figure(self, figure: Figure, name: str, title: str, caption: str = "") -> None:
        """Saves the figure under a file name made from `name`, which may come from a user, and shows it."""
        name = re.sub(r"[^a-z0-9]+", "_", name.lower())[:100].strip("_")
        while name in self._names:
            name += "_"
        self._names.add(name)
        # Laid out once for both formats, since measuring the text takes as long as drawing it.
        figure.tight_layout(pad=0.6, h_pad=1.3, w_pad=1.3)
        figure.set_layout_engine(None)
        figure.savefig(self._folder / FIGURES / f"{name}.png", pil_kwargs={"compress_level": 2})
        svg = io.BytesIO()
        figure.savefig(svg, format="svg", metadata={"Date": None})
        (self._folder / FIGURES / f"{name}.svg").write_bytes(svg.getvalue())
        block = {"kind": "figure", "title": title, "caption": caption, "path": f"{FIGURES}/{name}.svg"}
        self._blocks.append(block | {"svg": base64.b64encode(svg.getvalue()).decode()})


@contextmanager
def report(title: str, folder: Path) -> Iterator[Page]:
    """A page to fill, which is then written to `folder`."""
    (folder / FIGURES).mkdir(parents=True, exist_ok=True)
    page = Page(title, folder)
    with styled():
        yield page
    environment = jinja2.Environment(autoescape=True, trim_blocks=True, undefined=jinja2.StrictUndefined)
    template = environment.from_string(files("sim._report").joinpath("page.html").read_text(encoding="utf-8"))
    write_whole(folder / REPORT, template.render(page=page).encode(errors="replace"))
