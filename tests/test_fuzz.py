"""A short, seeded part of benchmarks/fuzz.py."""

import runpy

import pytest
from paths import ROOT


@pytest.mark.slow
@pytest.mark.parametrize("parser", ["matpower", "scenario", "trace"])
def test_damaged_input_gives_a_result_or_an_error_of_hmpc(parser, tmp_path):
    attempt = runpy.run_path(str(ROOT / "benchmarks" / "fuzz.py"))["attempt"]
    assert {attempt(parser, seed, tmp_path) for seed in range(200)} == {"read", "refused"}
