"""The frequency plant's speeds, tie flows and inputs, as they move within the steps."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from sim._report import style
from sim._report.page import Page
from sim._report.reading import Run
from sim._words import count


def has_traces(run: Run) -> bool:
    return run.header["kind"] == "frequency" and "traced_ties" in run.header["plant"] and "trace" in run.details[0]


def traces(page: Page, run: Run) -> None:
    plant = run.header["plant"]
    areas = [f"Area {area}" for area in plant["traced_areas"]]
    ties = [f"Area {first} to {second}" for first, second in plant["traced_ties"]]
    some_areas = _some(len(areas), plant["areas"], "area") + run.scope
    figure, axes = _lines(run, "speed", "Frequency deviation (per unit)", areas)
    style.legend(axes)
    page.figure(
        figure, "frequency", "Frequency", f"Each area's speed, as a deviation from the nominal one.{some_areas}"
    )
    if ties:
        figure, axes = _lines(run, "flow", "Tie flow (per unit)", ties)
        style.legend(axes)
        caption = f"A negative flow runs the other way.{_some(len(ties), len(plant['ties']), 'tie')}{run.scope}"
        page.figure(figure, "tie_flows", "Tie flows", caption)
    figure, axes = _lines(run, "u", "Input (per unit)", areas, drawstyle="steps-post")
    _draw(axes, run, "d", [None] * len(areas), drawstyle="steps-post", dashes=(2, 2), lw=0.7)
    axes.plot([], [], color=style.GREY, dashes=(2, 2), lw=0.7, label="Its load")
    style.legend(axes)
    page.figure(figure, "inputs", "Inputs", f"The setpoint that was in force in each area, and its load.{some_areas}")


def _lines(run: Run, key: str, quantity: str, names: list[str], **look: Any) -> tuple[Figure, Axes]:
    figure, (axes,) = style.panels(2.2)
    run.time_axis([axes])
    _draw(axes, run, key, [*names], lw=1, **look)
    axes.set_ylabel(quantity)
    return figure, axes


def _draw(axes: Axes, run: Run, key: str, names: list[str | None], **look: Any) -> None:
    seconds, values = (np.concatenate([details["trace"][name] for details in run.details]) for name in ("seconds", key))
    for column, name, colour in zip(values.T, names, style.COLOURS, strict=False):
        axes.plot(seconds * axes.get_xlim()[1] / seconds[-1], column, color=colour, label=name, **look)


def _some(shown: int, whole: int, noun: str) -> str:
    return f" It shows {shown} of {count(whole, noun)}, those at the load jumps first." * (shown < whole)
