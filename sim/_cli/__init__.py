"""The `hmpc` command. Each subcommand loads the numerical libraries only once it runs, so that help comes at once."""

import logging
import sys
from typing import Annotated

import typer

import hmpc
from sim._cli import check, compare, fit, new, nodes, paper, plan, run, study

app = typer.Typer(
    help="Hierarchical model predictive control for storage and power networks.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"]},
)
for command in (
    run.run,
    plan.plan,
    check.check,
    study.study,
    compare.compare,
    fit.fit,
    nodes.export,
    nodes.node,
    paper.paper,
    new.new,
):
    app.command()(command)


def _print_version(wanted: bool) -> None:
    if wanted:
        print(f"hmpc {hmpc.__version__}")
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[
        bool, typer.Option("--version", callback=_print_version, is_eager=True, help="Print the version and exit.")
    ] = False,
) -> None: ...


def main() -> None:
    """Exit with 0 when done, 2 on bad input, and 1 on anything else."""
    logging.basicConfig(format="%(message)s")
    logging.getLogger("hmpc").setLevel(logging.INFO)
    sys.stdout.reconfigure(errors="backslashreplace")  # type: ignore[union-attr]
    try:
        app()
    except hmpc.Error as error:
        print(f"error: {error}", file=sys.stderr)
        sys.exit(2 if isinstance(error, hmpc.InputError) else 1)
    except MemoryError:
        sys.exit("error: out of memory. Use a shorter horizon, or more zones or blocks.")
    except OSError as error:
        sys.exit(f"error: {error}.")
