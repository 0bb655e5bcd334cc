"""The command `hmpc paper`, which runs the paper's case studies."""

import json
import sys
from functools import partial
from pathlib import Path
from typing import Annotated

import typer

from hmpc import InputError
from hmpc._base.errors import suggest
from sim._cli.common import AsJson, print_json, progress_bars
from sim._files.names import FIGURES, SUMMARY, make_room, plain, write_whole

_POINTS = {"temporal": 100, "spatial": 10}
_MOST = {"temporal": 1_000_000, "spatial": 1000}  # points in each direction
_CLAIMS = "claims.md"


def paper(
    case: Annotated[str | None, typer.Argument(metavar="[temporal|spatial]", help="Without it, both.")] = None,
    out: Annotated[Path | None, typer.Option(metavar="DIR", help="Write the figures and the claims here.")] = None,
    partitions: Annotated[int, typer.Option(metavar="P", min=1, help="Partitions; on the mesh, per side.")] = 10,
    points: Annotated[
        int | None, typer.Option(metavar="M", min=1, help="Points of a partition: 100 in time, 10 per side in space.")
    ] = None,
    diffusion: Annotated[float | None, typer.Option(metavar="D", help="The mesh's diffusion constant: 1.")] = None,
    as_json: AsJson = False,
) -> None:
    """Run the paper's case studies, and set its claims beside what is measured."""
    from sim._paper import cases
    from sim._paper.claims import as_table, claims
    from sim._paper.study import run_study

    if case is not None and case not in _POINTS:
        raise InputError(f"{case!r} is no case study. {suggest(case, _POINTS)}")
    if diffusion is not None and case == "temporal":
        raise InputError("--diffusion belongs to the spatial case. Remove it.")
    if diffusion is not None and not 0 < diffusion <= 1e6:
        raise InputError(f"--diffusion {diffusion:g} is out of range. Give a number above 0, and 1e6 at most.")
    sizes = {name: points or default for name, default in _POINTS.items() if case in (None, name)}
    for name, size in sizes.items():
        if partitions * size > _MOST[name]:
            raise InputError(
                f"--partitions times --points is {partitions * size:,}. Keep it within {_MOST[name]:,} for {name}."
            )
    if out and (aside := make_room(out, (SUMMARY, _CLAIMS, FIGURES))):
        print(f"The earlier results are now in {aside}.", file=sys.stderr)

    studies = {}
    with progress_bars() as show:
        for name, size in sizes.items():
            if name == "temporal":
                chosen = cases.temporal(partitions, size)
            else:
                chosen = cases.spatial(partitions, size, diffusion or 1)
            studies[name] = run_study(chosen, partial(show, name))
    found = {name: claims(study) for name, study in studies.items()}
    results = {
        name: study.summary() | {"claims": [claim._asdict() for claim in found[name]]}
        for name, study in studies.items()
    }
    result = {"version": 1, **(results[case] if case else results)}
    table = as_table([claim for rows in found.values() for claim in rows])
    if out:
        from sim._paper.figures import save_figures  # matplotlib is slow to load

        write_whole(out / SUMMARY, json.dumps(plain(result), indent=2).encode())
        write_whole(out / _CLAIMS, f"{table}\n".encode())
        for name, study in studies.items():
            save_figures(name, study, out / FIGURES)
    if as_json:
        print_json(result)
        return
    for name, summary in results.items():
        print(f"{name}: objective {summary['objective']:,.6f}\n{'error after sweep':<20}", end="")
        print(*(f"{sweep:>11}" for sweep in (1, 2, 5, 10, 30)))
        for run, errors in studies[name].errors.items():
            print(f"  {run:<18}", end="")
            print(*(f"{errors[sweep - 1]:>11.6g}" for sweep in (1, 2, 5, 10, 30)))
        print()
    print(table)
