"""The paper's result figures, drawn from a study."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from hmpc._base.arrays import Floats
from hmpc._base.settings import ORDERS
from plants._base.paper import load_parts, paper_signal
from sim._paper.cases import SWEEPS
from sim._paper.study import Study
from sim._report import style


def save_figures(name: str, study: Study, folder: Path) -> None:
    folder.mkdir(exist_ok=True)
    with style.styled():
        for title, figure in (*(_in_space if study.case.spatial else _in_time)(study), *_errors(study)):
            figure.set_layout_engine("constrained")
            figure.savefig(folder / f"{name}_{title}.png")
            figure.savefig(folder / f"{name}_{title}.svg", metadata={"Date": None})


def _in_time(study: Study) -> Iterator[tuple[str, Figure]]:
    case = study.case
    point = np.arange(1.0, len(case.disturbance) + 1)
    slow = 4 * np.sin(4 * np.pi * point / len(point))
    figure, (whole, parts) = style.panels(2.2, 1, 2, sharey=True)
    whole.plot(point, case.disturbance, color=style.BLACK)
    whole.set(title="Disturbance", xlabel="time point", ylabel="d")
    parts.plot(point, slow, color=style.BLUE, label="slow")
    parts.plot(point, paper_signal(point, len(point)) - slow, color=style.ORANGE, label="fast")
    parts.set(title="Its components", xlabel="time point")
    style.legend(parts)
    yield "disturbance", figure

    figure, panels = style.panels(4.2, 2, 2, sharex=True, sharey=True)
    titles = {
        "coarse": "Coarse problem",
        "first": "Sweep 1 from the coarse start",
        "last": f"Sweep {SWEEPS} from the coarse start",
        "cold": "Sweep 1 from a cold start",
    }
    for axes, (plan, title) in zip(panels, titles.items(), strict=True):
        axes.plot(point, case.state(case.optimum), color=style.PALE, lw=3, label="optimum")
        axes.plot(point, case.state(study.plans[plan]), color=style.BLUE, lw=0.9, label="plan")
        axes.set(title=title, xlabel="time point", ylabel="level x")
        axes.label_outer()
    style.legend(panels[1])
    yield "solutions", figure


def _in_space(study: Study) -> Iterator[tuple[str, Figure]]:
    case = study.case
    waves, bumps = load_parts(len(case.disturbance))
    yield "disturbance", _fields(2.3, {"Load": case.disturbance, "Its waves": waves, "Its bumps": bumps})

    fields = {plan: case.state(x) for plan, x in study.plans.items()}
    errors = {plan: field - case.state(case.optimum) for plan, field in fields.items()}
    titles = {"coarse": "coarse problem", "first": "sweep 1", "tenth": "sweep 10"}
    potentials = {f"Potential, {title}": fields[plan] for plan, title in titles.items()}
    deviations = {f"Error, {title}": errors[plan] for plan, title in titles.items()}
    yield "solutions", _fields(3.9, potentials, deviations, separate_scales=True)
    first = {"Error after sweep 1, coarse start": errors["first"], "Error after sweep 1, cold start": errors["cold"]}
    yield "error_fields", _fields(3.0, first)


def _fields(height: float, *rows: dict[str, Floats], separate_scales: bool = False) -> Figure:
    """The fields of a row share one colour scale, unless they are to have `separate_scales`."""
    figure, panels = style.panels(height, len(rows), len(rows[0]))
    for row, line in zip(rows, np.reshape(np.array(panels), (len(rows), -1)), strict=True):
        for axes, (title, field) in zip(line, row.items(), strict=True):
            limit = max(np.abs(other).max() for other in ([field] if separate_scales else row.values())) or 1.0
            edges = (0.5, len(field) + 0.5) * 2
            image = axes.imshow(field.T, cmap="RdBu_r", vmin=-limit, vmax=limit, origin="lower", extent=edges)
            axes.set(title=title, xlabel="node i", ylabel="node j")
            axes.grid(False)
            axes.label_outer()
            if separate_scales or axes is line[-1]:
                figure.colorbar(image, cax=axes.inset_axes((1.04, 0, 0.04, 1))).outline.set_visible(False)
    return figure


def _errors(study: Study) -> Iterator[tuple[str, Figure]]:
    starts = {"lexicographic": "cold start", **{name: f"Mc = {count}" for count, name in study.resolutions.items()}}
    ours = {study.case.improvement.name: study.case.improvement.label}
    orders = list(ORDERS) if study.case.spatial else ["lexicographic", "reverse", "forward_backward", "red_black"]
    figure, (paper, beyond) = style.panels(2.8, 1, 2, width_ratios=(3, 2))
    _curves(paper, study, "Error by coarsening", starts | {"sequential": "sequential"})
    _curves(beyond, study, "Beyond the paper", {"lexicographic": "cold start", **ours})
    yield "coarsening", figure
    figure, (axes,) = style.panels(2.8)
    _curves(axes, study, "Error by order, from a cold start", {name: name.replace("_", " ") for name in orders})
    yield "orders", figure


def _curves(axes: Axes, study: Study, title: str, labels: dict[str, str]) -> None:
    for number, (name, label) in enumerate(labels.items()):
        errors, colour, marker = np.maximum(study.errors[name], 1e-16), style.COLOURS[number], style.MARKERS[number]
        axes.plot(range(1, SWEEPS + 1), errors, color=colour, marker=marker, markevery=(number, 6), label=label)
    axes.set(title=title, xlabel="sweep", ylabel="error", yscale="log")
    style.log_ticks(axes.yaxis)
    style.legend(axes)
