"""The report of a run."""

from pathlib import Path

from sim._files.reader import RunFiles
from sim._report import columns, coordination, economics, frequency, grid, limits, network, step, summary
from sim._report.page import Page, report
from sim._report.reading import Run


def write_run_report(files: RunFiles, folder: Path) -> None:
    run = Run.read(files)
    with report(f"Run of {Path(run.header['scenario']).name}", folder) as page:
        page.section("Summary")
        summary.overview(page, run)
        if run.is_grid:
            _grid(page, run)
        else:
            _other_plant(page, run)
        page.section("Notes")
        summary.notes(page, run)
        page.section("Faults and fallbacks")
        summary.faults(page, run)
        page.section("Coordination")
        if run.header["agents"] > 1 and run.summary["updates"]:
            coordination.disagreement(page, run)
        step.timelines(page, run)
        page.section("Inputs and settings")
        summary.settings(page, run)


def _grid(page: Page, run: Run) -> None:
    page.section("Operation")
    if run.scope:
        panels = [("Load (MW)", ["load_mw"]), ("In store (MWh)", ["stored_mwh"]), ("Cost per step", ["cost"])]
        panels.append(("Power (MW)", ["imbalance_mw", "overload_mw", "shed_mw", "spill_mw"]))
        columns.over_time(page, run, panels, "whole_run", "The whole run")
    power, levels = run.devices()
    grid.dispatch(page, run, power)
    economics.generation(page, run)
    economics.curtailment(page, run)
    grid.load(page, run)
    grid.storage(page, run, levels)
    page.section("Costs and prices")
    economics.costs(page, run)
    grid.prices(page, run)
    economics.earnings(page, run)
    page.section("Network")
    grid.voltages(page, run)
    network.line_loading(page, run)
    network.zone_map(page, run)
    network.exchanges(page, run)


def _other_plant(page: Page, run: Run) -> None:
    page.section("Operation")
    kind, forecast = run.header["kind"], "forecast" in run.details[0]
    if limits.has_limits(run):
        limits.limits(page, run)
    if limits.is_neighbourhood(run):
        limits.neighbourhood(page, run)
        return
    if kind == "site" and forecast and columns.is_site(run):
        columns.site(page, run)
        grid.load(page, run, "load", f"Load ({run.header['plant']['unit']})")
        return
    if frequency.has_traces(run):
        frequency.traces(page, run)
        columns.over_time(page, run, [("Cost per step", ["cost"])], "cost", "Cost")
        return
    columns.plant_columns(page, run)
    if kind == "storage" and forecast and "disturbance" in run.steps:
        grid.load(page, run, "disturbance", "Disturbance")
    if columns.has_fields(run):
        columns.fields(page, run)
