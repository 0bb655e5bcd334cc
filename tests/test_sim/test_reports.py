import base64
import html
import json
import os
import re
import shutil
import subprocess
import tracemalloc
from html.parser import HTMLParser
from itertools import combinations
from xml.etree import ElementTree

import matplotlib
import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from matplotlib.image import imread
from paths import ROOT
from scipy import stats
from scipy.spatial.distance import pdist

import sim
from plants import Record
from plants._storage import Storage
from sim._report import write_study_report
from sim._report.layout import positions
from sim._report.reading import Run
from sim._study.statistics import Varied, best_budget_rows, estimates, smallest_budgets

MARKUP, TEX = "<img src=x onerror=alert(1)>", r"$\oops{$"
CASE = """function mpc = ring
mpc.version = '2';
mpc.baseMVA = 100;
mpc.bus = [
11 3 0 0 0 0 1 1 0 230 1 1.1 0.9;
12 1 90 0 0 0 1 1 0 230 1 1.1 0.9;
13 2 60 0 0 0 2 1 0 230 1 1.1 0.9;
14 1 50 0 0 0 2 1 0 230 1 1.1 0.9;
];
mpc.gen = [11 0 0 0 0 1 100 1 200 0; 13 0 0 0 0 1 100 1 150 0];
mpc.branch = [
11 12 0 0.1 0 150 0 0 0 0 1 -360 360;
12 13 0 0.1 0 80 0 0 0 0 1 -360 360;
13 14 0 0.1 0 0 0 0 0 0 1 -360 360;
14 11 0 0.1 0 60 0 0 0 0 1 -360 360;
];
mpc.gencost = [2 0 0 3 0.05 10 0; 2 0 0 3 0.1 20 0];
"""


class Document(HTMLParser):
    """What a report holds: its tags, its text, its tables' rows, and the words in each figure."""

    def __init__(self, folder):
        super().__init__()
        self.tags, self.text, self.rows, self.figures, self._cell = [], "", [], {}, False
        self.feed((folder / "report.html").read_text(encoding="utf-8"))

    def handle_starttag(self, tag, attrs):
        self.tags.append((tag, attrs := dict(attrs)))
        self._cell = tag in ("td", "th")
        if tag == "tr":
            self.rows.append([])
        elif self._cell:
            self.rows[-1].append("")
        elif tag == "img":
            svg = ElementTree.fromstring(base64.b64decode(attrs["src"].removeprefix("data:image/svg+xml;base64,")))
            self.figures[attrs["alt"]] = [own.text for own in svg.iterfind(".//{*}text")]

    def handle_endtag(self, tag):
        self._cell = False

    def handle_data(self, data):
        self.text += data
        if self._cell:
            self.rows[-1][-1] += data


def clashes(figure):
    """The texts that leave a figure or cover each other."""
    texts = []
    for axes in (inner for outer in figure.axes for inner in (outer, *outer.child_axes)):
        texts += [axes.title, *axes.texts, *(axes.get_legend().get_texts() if axes.get_legend() else ())]
        for axis in (axes.xaxis, axes.yaxis) if axes.axison else ():
            low, high = sorted(axis.get_view_interval())
            ticks = axis.get_major_ticks(len(axis.get_majorticklocs()))
            texts += [own for tick in ticks if low <= tick.get_loc() <= high for own in (tick.label1, tick.label2)]
            texts.append(axis.label)
    boxes = [(own, own.get_window_extent()) for own in texts if own.get_visible() and own.get_text()]
    outside = [own for own, box in boxes if not all(figure.bbox.contains(*corner) for corner in box.corners())]
    upright = [(own, box) for own, box in boxes if own.get_rotation() % 90 == 0]
    return outside + [(a, b) for (a, one), (b, other) in combinations(upright, 2) if one.overlaps(other)]


@pytest.fixture(scope="module", autouse=True)
def every_figure_is_legible():
    save = Figure.savefig

    def checked(figure, file, **options):
        save(figure, file, **options)
        if str(file).endswith(".png"):
            assert not clashes(figure), file

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(Figure, "savefig", checked)
        yield


@pytest.fixture(scope="module")
def grid(tmp_path_factory):
    folder = tmp_path_factory.mktemp("grid")
    case = folder / f"a&b {'<i>$x_$' if os.name == 'posix' else ''}.m"
    case.write_text(CASE)
    scenario = {
        "plant": {"kind": "grid", "case": str(case), "storage": [{"bus": 12, "power": 20, "energy": 80}]},
        "load": {"shape": "daily", "noise": 0.02},
        "run": {"steps": 6},
        "control": {"horizon": 8, "zones": "area", "budget": 5, "deadline": "5s"},
        "network": {"delay": "200ms", "loss": 0.2},
        "event": [{"kind": "agent_crash", "agent": 1, "at": "3h", "duration": "2h"}],
    }
    return sim.run(scenario, out=folder / "out", compare=True), folder / "out"


def study_rows():
    """The gap is known: `(1 + delay in seconds) / budget^2`, less 0.002, and 10% more or less by seed."""
    rows = [
        {"network.delay": text, "control.budget": budget, "seed": seed, "supervisor_gap_percent": 0.3, "error": None}
        | {"gap_percent": (1 + seconds) / budget**2 * (0.9 + 0.1 * seed) - 0.002}
        for text, seconds in (("2s", 2), (0, 0), ("500ms", 0.5))
        for budget in (50, 1, 4, 10)
        for seed in range(3)
    ]
    rows[3] |= {"gap_percent": None, "error": f"SolveError: {MARKUP}"}
    return pd.DataFrame(rows)


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    folder = tmp_path_factory.mktemp("study")
    write_study_report(study_rows(), ["network.delay", "control.budget"], folder, f"</title>{MARKUP}", 0.1)
    return folder


@pytest.fixture(params=["run", "study"])
def either(request):
    return request.getfixturevalue("grid")[1] if request.param == "run" else request.getfixturevalue("study")


@pytest.mark.slow
def test_a_grid_report_has_every_figure_with_its_units(grid):
    figures = Document(grid[1]).figures
    expected = {
        "Load against forecast": "Load (MW)",
        "Dispatch": "Generators, zone 1",
        "Storage levels": "Store 1, bus 12",
        "Nodal prices": "Price (cost per MWh)",
        "Line loading": "4: 14\N{EN DASH}11",
        "The network by zone": "Tie line",
        "Disagreement": "Disagreement (relative)",
        "Updates and messages in step 1": "Offer",
        "Updates and messages in step 3": "Update",
    }
    for title, words in expected.items():
        assert words in figures[title]
    assert "3: 13\N{EN DASH}14" not in figures["Line loading"]  # it has no limit


def test_a_run_report_gives_the_baselines_the_fault_and_whose_plan_was_used(grid):
    summary, page = grid[0].summary, Document(grid[1])
    for name, key in (
        ("This run", "cost"),
        ("Centralized MPC", "central_cost"),
        ("Supervisor alone", "supervisor_cost"),
    ):
        shown = next(row[1] for row in page.rows if row[0] == name)
        assert float(shown.replace(",", "")) == pytest.approx(summary[key], rel=1e-5)
    assert ["1", "agent_crash 1", "3h", "5h", "3 to 4"] in [row[:5] for row in page.rows]
    assert ["the agents' own, the supervisor's", "2", "3 to 4", "1"] in page.rows
    assert ["network.delay", "200ms"] in page.rows
    assert grid[0].details[0]["plant"]["name"] in page.text


def test_the_dispatch_adds_up_to_the_load(grid):
    power, levels = Run.read(grid[0]).devices()
    assert power.sum(axis=1).to_numpy() == pytest.approx(grid[0].steps["load_mw"].to_numpy())
    assert levels[1].to_numpy() == pytest.approx(grid[0].steps["stored_mwh"].to_numpy())


def test_the_exchanges_add_up_to_those_in_their_file(grid):
    own, rows = grid[0].exchanges.query("zone == 0"), Document(grid[1]).rows
    shown = rows[rows.index(["Zone A", "Zone B", "A to B (MWh)", "B to A (MWh)", "B pays A, net", "Uncertain by"]) + 1]
    totals = [0, 1, own["export_mw"].clip(lower=0).sum(), -own["export_mw"].clip(upper=0).sum(), -own["payment"].sum()]
    totals.append(own["uncertainty"].sum())
    assert [float(cell.replace(",", "")) for cell in shown] == pytest.approx(totals, rel=1e-3)


def test_a_long_run_takes_no_more_memory_for_its_devices(grid, tmp_path):
    shutil.copytree(grid[1], tmp_path, dirs_exist_ok=True)
    peaks = []
    for rows in (100_000, 900_000):
        with (tmp_path / "devices.csv").open("a") as file:
            file.write("400,generator,1,11,1.5,1.5,\n" * rows)
        run = Run.read(sim.Result.load(tmp_path))
        tracemalloc.start()
        assert len(run.devices()[0]) == 6
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[1] < 1.5 * peaks[0]


def test_a_report_is_one_file_that_needs_nothing_else(either):
    page = Document(either)
    assert not {"script", "link", "iframe", "object", "i"} & {tag for tag, _ in page.tags}
    for _, attributes in page.tags:
        assert not any(name.startswith("on") for name in attributes)
        assert attributes.get("src", "data:").startswith("data:")
        assert attributes.get("href", "#").startswith("#")
    assert not re.search(r"url\(|@import", page.text)
    vectors = list((either / "figures").glob("*.svg"))
    assert len(vectors) == len(page.figures)
    for path in vectors:
        assert not re.search(r'href="(?!#|data:)', path.read_text(encoding="utf-8"))
        assert imread(path.with_suffix(".png")).shape[1] == 1400


@pytest.mark.slow
def test_a_report_opens_in_chromium(either, tmp_path):
    if not (browser := shutil.which("chromium")):
        pytest.skip("chromium is not on PATH")
    # The copy has no figures beside it, and a script that lists what the browser made of it.
    probe = "<script>onload = () => document.title = JSON.stringify([[...document.images].map(own => own.naturalWidth),"
    probe += "document.documentElement.scrollWidth - innerWidth])</script></body>"
    page = (either / "report.html").read_text(encoding="utf-8").replace("</body>", probe)
    (tmp_path / "copy.html").write_text(page.replace("img-src", "script-src 'unsafe-inline'; img-src"), "utf-8")
    flags = "--headless --disable-gpu --disable-quic --no-first-run --disable-background-networking --disable-sync"
    flags += " --disable-component-update --window-size=1000,2000 --dump-dom"
    flags += " --no-sandbox" * (hasattr(os, "geteuid") and os.geteuid() == 0)
    files = [f"--user-data-dir={tmp_path / 'profile'}", f"--screenshot={tmp_path / 'shot.png'}"]
    command = [browser, *flags.split(), *files, (tmp_path / "copy.html").as_uri()]
    shown = subprocess.run(command, capture_output=True, encoding="utf-8", check=True, timeout=300).stdout
    widths, overflow = json.loads(html.unescape(re.search("<title>(.*?)</title>", shown)[1]))
    assert len(widths) == len(Document(either).figures)
    assert min(widths) > 600
    assert overflow <= 0
    assert np.ptp(imread(tmp_path / "shot.png")[..., :3], axis=2).max() > 0.5  # the figures' colours


def test_a_users_own_columns_are_grouped_and_stay_text(tmp_path):
    class Own(Storage):
        def apply(self, step, decision):
            columns = {f"tank_{k}": k + step for k in range(20)} | {"idle": 0.0, "unknown": np.nan, TEX: np.inf}
            columns |= {f"{TEX}_kw": 1.0, "_<b>\x01_kw": 2.0}
            return Record(super().apply(step, decision).cost, columns)

        def notes(self):
            return [MARKUP]

    with matplotlib.rc_context({"text.usetex": True, "font.size": 40}):
        before = dict(matplotlib.rcParams.copy())
        sim.run({"run": {"steps": 1}, "control": {"horizon": 8, "blocks": 2}}, plant=Own, out=tmp_path)
        assert dict(matplotlib.rcParams.copy()) == before
    page = Document(tmp_path)
    words = page.figures["The plant over time"]
    assert {"Range of 20", "tank", "Power (kW)", TEX} <= set(words)
    assert any("<b>" in own for own in words)
    assert MARKUP in page.text
    assert "Zero at every step: idle." in page.text
    assert "Updates and messages in step 0" in page.figures


@pytest.mark.slow
@pytest.mark.parametrize(
    ("plant", "title", "words"),
    [
        ({"kind": "mesh", "size": 6}, "Load and potential", "Potential"),
        (
            {"kind": "site", "unit": "W", "import_price": 1, "battery": {"power": 1, "energy": 2}},
            "The site over time",
            "Power (W)",
        ),
    ],
)
def test_other_plants_have_figures_of_their_own(plant, title, words, tmp_path):
    sim.run({"plant": plant, "run": {"steps": 2}, "control": {"horizon": 2}}, out=tmp_path)
    assert words in Document(tmp_path).figures[title]


def test_a_layout_keeps_neighbours_near_and_islands_apart():
    ring = np.c_[np.arange(12), np.roll(np.arange(12), 1)]
    points = positions(16, np.r_[ring, [[12, 13], [12, 13]]])
    radii = np.linalg.norm(points[:12] - points[:12].mean(axis=0), axis=1)
    assert radii == pytest.approx(radii.mean(), rel=0.02)
    assert pdist(points).min() > 0.9
    chain = positions(3000, np.c_[np.arange(2999), np.arange(1, 3000)])
    assert abs(np.corrcoef(chain[:, 0], np.arange(3000))[0, 1]) > 0.99


def test_a_study_report_has_its_figures_budgets_and_failures(study):
    page = Document(study)
    assert {"Delay (s)", "0.5", "Supervisor alone"} <= set(page.figures["Gap against delay"])
    assert "Gap to centralized MPC (%)" in page.figures["Gap against budget"]
    assert {"0.028", "-0.0016", "3.1*"} <= set(page.figures["Gap by delay and budget"])
    # At 500 ms a budget of 4 meets 0.1% in the mean, and misses it with the last seed.
    for row in (["0", "4", "0.0605", "4"], ["500ms", "4", "0.09175", "10"], ["2s", "10", "0.028", "10"]):
        assert row in page.rows
    assert ["2s", "1", "0", f"SolveError: {MARKUP}"] in page.rows
    assert f"Study of </title>{MARKUP}" in page.text


def test_intervals_are_students_over_the_seeds_alone():
    rows = study_rows().query("`network.delay` == '500ms'")
    table = estimates(rows["gap_percent"], [Varied.of(rows["control.budget"])])
    samples = rows[rows["control.budget"] == 4]["gap_percent"]
    mean, half = table["mean"][1], table["half"][1]
    assert (mean - half, mean + half) == pytest.approx(stats.ttest_1samp(samples, 0).confidence_interval())


def test_a_budget_with_a_failed_run_does_not_count_as_enough():
    budget = Varied.of(pd.Series([1, 1, 2, 2, 3, 3, 4, 4]))
    gaps = pd.Series([0, np.nan, 0, 0, 1, 1, 0, 0])
    table = smallest_budgets(gaps, budget, [], 0.1)
    assert [budget.values[table[column][0]] for column in ("first", "safe")] == ["2", "4"]


def test_varied_names_and_values_stay_text(tmp_path):
    key, values = f"../{TEX}", [TEX, "<b>&", [1, 2], True, "a long name " * 20]
    rows = pd.DataFrame({key: values, "seed": 0, "gap_percent": [1e-7, -3, 0, 2e4, np.inf]})
    write_study_report(rows, [key], tmp_path / "out", "s", 0.1)
    page = Document(tmp_path / "out")
    assert {key, TEX, "<b>&", "[1, 2]", "true"} <= set(page.figures[f"Gap against {key}"])
    assert "no confidence intervals" in page.text
    assert {path.parent for path in tmp_path.rglob("*.svg")} == {tmp_path / "out" / "figures"}


def test_a_study_in_which_every_run_failed_says_so(tmp_path):
    rows = pd.DataFrame({"control.budget": [1, 2], "seed": 0, "error": "It broke."})
    write_study_report(rows, ["control.budget"], tmp_path, "s", 0.1)
    page = Document(tmp_path)
    assert "2 runs failed" in page.text
    assert ["2", "0", "It broke."] in page.rows
    assert not page.figures


def trade_off_rows():
    """The gap is `1 / budget + delay * budget`, least at a budget of `delay ** -0.5`. Each seed adds its own."""
    rows = [
        {"control.budget": budget, "network.delay": f"{delay}s", "control.supervisor": supervisor, "seed": seed}
        | {"gap_percent": (1 / budget + delay * budget + seed) * factor, "decision_seconds": delay * budget}
        | {"actuation": "when_ready"}
        for budget in (1, 2, 4, 8, 16)
        for delay in (1 / 64, 1 / 16, 1)
        for supervisor, factor in (("time", 0.001), ("none", 10))
        for seed in range(3)
    ]
    return pd.DataFrame(rows), ["control.budget", "network.delay", "control.supervisor"]


@pytest.mark.slow
def test_a_study_marks_the_best_budget_for_each_delay(tmp_path):
    write_study_report(*trade_off_rows(), tmp_path, "s", 0.1)
    page = Document(tmp_path)
    words = page.figures["Cost and decision time against budget"]
    assert {"Best budget", "Mean decision time (ms)", "Supervisor: none", "Delay"} <= set(words)
    for delay, best in (("0.015625s", "8"), ("0.0625s", "4"), ("1s", "1")):
        assert [delay, "none", best, ""] in [row[:4] for row in page.rows]  # clear, though the intervals overlap
    assert "In 2 of 6 settings the best is the smallest or largest" in page.text


def test_a_budget_that_wins_by_chance_has_rivals():
    rows = pd.DataFrame({"control.budget": np.repeat([1, 2, 3], 3), "seed": [0, 1, 2] * 3})
    (best,) = best_budget_rows(rows.assign(gap_percent=[5, 6, 7, 1, 2, 3, 0.5, 3, 3]), ["control.budget"])
    assert (best["best_budget"], best["not_clearly_worse"], best["at_an_end"]) == (2, [3], False)


@pytest.mark.slow
def test_a_study_never_shows_a_mean_over_two_kinds(tmp_path):
    write_study_report(*trade_off_rows(), tmp_path, "s", 0.1)
    cells = set(Document(tmp_path).figures["Gap by budget and delay"])
    assert {"Supervisor: time", "Supervisor: none", "30", "0.003"} <= cells  # at budget 1 and 1 s; their mean is 15


@pytest.mark.slow
def test_a_step_shows_the_kinds_of_messages_and_when_each_zone_acts(grid):
    words = set(Document(grid[1]).figures["Updates and messages in step 1"])
    assert {"Offer", "Report or answer", "Lost message", "Its zone acts", "New action"} <= words


def test_the_frequency_plant_has_its_three_figures(tmp_path):
    example = ROOT / "examples" / "frequency.toml"
    sim.run(example, {"run.steps": 8, "control.zones": 1}, out=tmp_path)
    figures = Document(tmp_path).figures
    assert "Area 2 to 3" in figures["Tie flows"]
    assert "Area 4" in set(figures["Frequency"]) & set(figures["Inputs"])
    assert "Last action" in figures["Updates and messages in step 5"]
