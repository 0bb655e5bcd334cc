"""Runs the examples in the README and the docs.

A page's `python` blocks run in order as one script. So does each `$` line of a `console` block, in a shell. A `toml`
block that begins with a comment naming a file is first written to that file.
"""

import os
import re
import runpy
import shlex
import shutil
import subprocess
import sys
from pathlib import Path

import hierarchy
import pytest
from paths import ROOT
from typer.testing import CliRunner

from sim._cli import app

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
BLOCK = re.compile(r"^```(python|console|toml)\n(.*?)^```", re.MULTILINE | re.DOTALL)
PLAIN = re.compile(r"hmpc ([^|&;<>$]*?)(?: > (\S+))?")
RUNNABLE = [page for page in PAGES if re.search(r"^```(python|console)$", page.read_text("utf-8"), re.MULTILINE)]


@pytest.mark.slow
@pytest.mark.parametrize("page", RUNNABLE, ids=lambda page: page.name)
def test_the_examples_of_a_page_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    shutil.copytree(ROOT / "examples", tmp_path / "examples")
    environment = os.environ | {"PATH": f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"}
    commands, script = [], ""
    for language, text in BLOCK.findall(page.read_text("utf-8")):
        if language == "python":
            script += text
        elif language == "console":
            commands += re.findall(r"^\$ (?:\./dev )?(.*)", text.replace("\\\n", ""), re.MULTILINE)
        elif name := re.match(r"# (\S+\.toml)\n", text):
            (tmp_path / name[1]).write_text(text, "utf-8")
    (tmp_path / "page.py").write_text(script, "utf-8")
    for command in [*commands, *["python page.py"] * bool(script)]:
        if plain := PLAIN.fullmatch(command):  # in this process, which has loaded the libraries already
            outcome = CliRunner().invoke(app, shlex.split(plain[1]), catch_exceptions=False)
            assert outcome.exit_code == 0, f"{command}\n{outcome.output}"
            if plain[2]:
                (tmp_path / plain[2]).write_text(outcome.stdout, "utf-8")
            continue
        result = subprocess.run(command, shell=True, cwd=tmp_path, env=environment, capture_output=True, text=True)
        assert result.returncode == 0, f"{command}\n{result.stderr}"


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    targets = re.findall(r"\]\((?!https?:)([^)#]+)", page.read_text("utf-8"))
    assert [target for target in targets if not (page.parent / target).exists()] == []


def test_the_generated_pages_are_up_to_date():
    for page, text in runpy.run_path(str(ROOT / "docs" / "generate.py"))["pages"]().items():
        assert page.read_text("utf-8") == text, "Run docs/generate.py."


@pytest.mark.slow
def test_the_script_that_draws_the_readmes_picture_runs(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    gaps = hierarchy.main({"run.steps": 6, "control.horizon": 12})
    assert gaps["Hierarchy"] < gaps["Supervisor alone"]
    assert (tmp_path / "hierarchy.png").exists()
