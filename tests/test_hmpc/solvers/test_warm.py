"""Solves that start from a guess, against Clarabel from scratch. What a solver keeps must not change its results."""

import subprocess
import sys

import numpy as np
import pytest
import scipy.sparse as sp
from grids import random_grid
from numpy.testing import assert_array_equal

import sim
from hmpc._base.records import changed
from hmpc._base.reuse import reusing
from hmpc._problem.scaling import Scaling
from hmpc._solvers.active_set import ActiveSet
from hmpc._solvers.interior import interior
from hmpc._solvers.kkt import Kkt
from hmpc._solvers.screening import AGAIN, ScreeningSolver
from hmpc._solvers.solver import Solver
from sim._loop import Loop
from sim._scenario import Scenario


def drifting(seed, folder, count=6, **changes):
    """A grid's scaled problem, again and again with slightly other costs."""
    plant, random = Scenario.load(random_grid(seed, folder).tables, changes).plant(), np.random.default_rng(seed)
    problem = plant.model.problem(*plant.observe(0, 6), 6, None)
    problem = Scaling(problem).scale(problem)
    return [changed(problem, q=problem.q * random.uniform(0.97, 1.03, len(problem.q))) for _ in range(count)]


def assert_optimal(problem, point):
    assert problem.violation(point.x) < 1e-6
    assert problem.objective(point.x) == pytest.approx(problem.objective(Solver("clarabel").solve(problem).x), rel=1e-6)
    assert problem.lower_bound(point) == pytest.approx(problem.objective(point.x), rel=1e-5)


def test_each_method_gives_the_optimum_or_gives_up(tmp_path):
    found = {"active set": 0, "interior": 0}
    for seed in range(10):
        problems = drifting(seed, tmp_path, 2)
        curved = sp.csr_array(problems[0].P + 0.01 * sp.eye_array(len(problems[0].q)))
        first, second = (changed(own, P=curved) for own in problems)
        guess, kkt = Solver().solve(first), Kkt(first)
        with np.errstate(all="ignore"):
            points = ActiveSet(kkt, second, guess).solve(second), interior(kkt, second, guess)
        for name, point in zip(found, points, strict=True):
            if point:
                assert_optimal(second, point)
                found[name] += 1
    assert found["active set"] >= 5
    assert found["interior"] >= 9


@pytest.mark.parametrize("make", [Solver, lambda: ScreeningSolver("piqp", AGAIN)])
@pytest.mark.parametrize("seed", range(4))
def test_a_solver_that_has_worked_before_gives_the_same_digits_as_a_new_one(seed, make, tmp_path):
    problems, kept = drifting(seed, tmp_path), make()
    guess = kept.solve_from(None, problems[0])
    for problem in [*problems[1:], problems[-1]]:
        point, fresh = kept.solve_from(guess, problem), make().solve_from(changed(guess), problem)
        assert_optimal(problem, point)
        for name in "xyz":
            assert_array_equal(getattr(point, name), getattr(fresh, name))
        guess = point


def test_runs_of_a_study_share_their_commissioning_and_keep_their_results(tmp_path):
    tables = random_grid(0, tmp_path).tables | {"network": {"delay": "100ms", "loss": 0.2, "supervisor": "same"}}
    variants = [{}, {"control.budget": 2, "network.delay": "1s", "run.seed": 3}, {"load.peak": 0.8}]
    scenarios = [Scenario.load(tables, {"control.zones": 2, "control.budget": 5} | own) for own in variants]

    def run(scenario):
        loop = Loop(scenario)
        return loop.controller._backends[-1]._setups[()].parts, [step.record.cost for step in loop.run()]

    alone = list(map(run, scenarios))
    with reusing():
        shared = list(map(run, scenarios))
    assert [costs for _, costs in shared] == [costs for _, costs in alone]
    assert [own[0] is shared[0][0] for own in (*shared, alone[1])] == [True, True, False, False]


def test_help_loads_no_numerical_library():
    code = "import sys, sim._cli; print({'numpy', 'pandas', 'pydantic', 'scipy'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True) == "set()\n"
    assert set(sim.__all__) <= set(dir(sim))
