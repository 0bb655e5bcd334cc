"""What results look like in a notebook."""

import inspect
import pickle
import subprocess
import sys
from importlib import metadata

import pytest
import six_buses
from matplotlib.figure import Figure
from paths import ROOT

import hmpc
import sim
from hmpc._base.settings import Settings

pytestmark = pytest.mark.slow


def test_the_example_runs_and_shows_tables_figures_and_bars():
    pytest.importorskip("pypsa")
    nbclient, nbformat = pytest.importorskip("nbclient"), pytest.importorskip("nbformat")
    notebook = nbformat.read(ROOT / "examples" / "best_budget.ipynb", 4)
    nbclient.NotebookClient(notebook, timeout=600, startup_timeout=300).execute()
    shown = [own.data for cell in notebook.cells for own in cell.get("outputs", ()) if "data" in own]
    pages = " ".join(own.get("text/html", "") for own in shown)
    assert sum("image/png" in own for own in shown) >= 2  # the third figure is pyplot's to show
    for words in ('<progress value="16" max="16">', "against centralized MPC", "best budget"):
        assert words in pages


@pytest.fixture(scope="module")
def result(tmp_path_factory):
    return sim.run(six_buses.scenario(tmp_path_factory.mktemp("six")), progress=True)


@pytest.mark.parametrize("what", [None, "storage", "load", "prices", "network", "line_loading", "exchanges", "cost"])
def test_a_figure_is_new_or_goes_on_the_axes_that_are_given(result, what):
    assert result.plot(what).axes[0].has_data()
    left, right = (figure := Figure()).subplots(1, 2)
    assert result.plot(what, ax=right) is figure
    assert (left.has_data(), right.has_data()) == (False, True)


def test_an_unknown_figure_is_explained(result):
    with pytest.raises(hmpc.InputError, match="Did you mean 'prices'"):
        result.plot("price")


def test_a_studys_figures_take_axes_and_its_rows_stay_a_plain_table(tmp_path):
    vary = {"control.budget": [1, 2], "network.delay": [0, "1s"]}
    results = sim.study(six_buses.scenario(tmp_path, steps=2), vary, workers=1)
    assert pickle.loads(pickle.dumps(results)).equals(results)
    assert "best budget" in results._repr_html_()
    for what, panels in ((None, 2), ("network.delay", 1), ("map", 1)):
        axes = (figure := Figure()).subplots(1, 2)
        assert sim.plot_study(results, what, ax=axes) is figure
        assert sum(own.has_data() for own in axes) == panels


def test_results_decisions_and_certificates_are_short_tables(result):
    controller = hmpc.Controller(hmpc.LinearModel([[1]], [[1]], u_min=-1), horizon=4, blocks=2)
    for own, words in ((result, "cost"), (controller.step([3]), "[-1.]"), (controller.certify([3]), "Convergence is")):
        assert words in str(own)
        assert words in own._repr_html_()
        assert own._repr_html_().count("<tr>") == len(str(own).splitlines()) < 16


def test_check_draws_the_network_with_its_full_lines(tmp_path):
    tables = {"plant": {"kind": "grid", "case": "pglib:case5_pjm", "fleet": 1}, "control": {"zones": 2, "horizon": 2}}
    assert sim.check(tables, out=tmp_path)["picture"] == str(tmp_path / "network.png")
    picture = (tmp_path / "network.svg").read_text()
    assert all(word in picture for word in ("Zone 1", "Tie line", "Store", "Full line"))


def test_help_and_the_signature_list_every_setting():
    for key in Settings.model_fields:
        assert f"\n    {key} (" in inspect.getdoc(hmpc.Controller)
        assert key in inspect.signature(hmpc.Controller).parameters


def test_the_version_is_the_installed_one():
    printed = subprocess.run([sys.executable, "-m", "sim", "--version"], capture_output=True, text=True, check=True)
    assert printed.stdout.split() == ["hmpc", hmpc.__version__] == ["hmpc", metadata.version("hmpc")]
