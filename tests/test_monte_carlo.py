"""The suite's own rule for Monte Carlo comparisons, and the switch that shifts its seeds."""

import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from scipy import signal
from support import monte_carlo, seeds
from support.monte_carlo import Trial, assert_estimate, assert_within
from support.oracles import assert_mean, quick

import pyglmm


def chain(rng, correlation, length):
    """Draw a stationary autoregressive chain of standard normal values."""
    noise = rng.normal(size=length)
    noise[1:] *= np.sqrt(1 - correlation**2)
    return signal.lfilter([1], [1, -correlation], noise)


def judge(test):
    """Apply the rule to a function, and return its failures and the number of runs that it took."""
    trial = Trial()
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(monte_carlo, "_trials", [trial])
        while not trial.runs or trial.needs_another_run:
            trial.begin_run()
            test()
    return list(trial.failures()), len(trial.runs)


def test_right_chains_pass_though_they_are_skewed_and_have_few_effective_draws():
    rng = seeds.monte_carlo_rng()
    assert not any(judge(lambda: assert_mean(chain(rng, 0.9, 2000) ** 2, 1, "variance"))[0] for _ in range(100))


def test_a_planted_shift_is_found_more_often_than_by_one_stage():
    """One stage at 4.5 standard errors finds half of the shifts of that size, and the rule finds 69% of them."""
    rng = seeds.monte_carlo_rng()
    found = [bool(judge(lambda: assert_estimate(rng.normal(4.5), 0, 1, "mean"))[0]) for _ in range(1000)]
    assert np.mean(found) > 0.6
    (failure,), runs = judge(lambda: assert_mean(chain(rng, 0.8, 9000) + 0.4, 0, "mean"))
    assert "expected 0; z = " in failure and runs == 5


def test_runs_that_go_wrong_in_different_ways_do_not_excuse_each_other():
    gaps = iter([30, 40, -5, 60, 3])
    assert judge(lambda: assert_estimate(next(gaps), 0, 1, "mean"))[0]


def test_a_test_gets_the_draws_that_it_needs_unless_its_chain_is_stuck():
    rng = seeds.monte_carlo_rng()
    failures, runs = judge(lambda: assert_mean(chain(rng, 0.5, 270), 0, "about 90 effective draws", size=100))
    assert not failures and runs > 6
    for stuck in (lambda: chain(rng, 0.999, 2000), lambda: np.zeros(2000)):
        failures, runs = judge(lambda stuck=stuck: assert_mean(stuck(), 0, "mean"))
        assert "too few to tell" in failures[0] and runs == 13


@pytest.mark.parametrize(("gap", "fails"), [(4.2, False), (4.6, True), (np.nan, True)])
def test_repeating_the_same_numbers_does_not_shrink_their_error(gap, fails):
    assert bool(judge(lambda: assert_estimate([0, gap], 0, 1, "constant"))[0]) == fails
    rng = seeds.monte_carlo_rng()
    assert bool(judge(lambda: assert_within(rng.normal(gap, 1e-3), 0, 4.5, "biased"))[0]) == fails


SUITE = """
import warnings
import pytest
from pyglmm import PyglmmWarning
from support.monte_carlo import assert_estimate
from support.seeds import monte_carlo_rng

FIRST = monte_carlo_rng().random()

@pytest.fixture(scope="module")
def draw():
    return monte_carlo_rng().random()

def test_chance(draw):
    assert_estimate(100 * (draw == FIRST), 0, 1, "mean")

def test_fault(draw):
    assert_estimate(100 + draw, 0, 1, "mean")

def test_chance_warning(draw):
    if draw == FIRST:
        warnings.warn("by chance", PyglmmWarning)

def test_steady_warning():
    warnings.warn("every time", PyglmmWarning)
"""


def test_pytest_repeats_a_doubtful_test_with_new_fixtures_and_reports_a_confirmed_one(tmp_path):
    (tmp_path / "test_planted.py").write_text(SUITE)
    command = [sys.executable, "-m", "pytest", "-q", "-W", "error::UserWarning", "-p", "support.monte_carlo"]
    paths = os.pathsep.join(map(str, Path(__file__).parents[:2]))
    environment = os.environ | {"PYTHONPATH": paths, "PYTEST_DISABLE_PLUGIN_AUTOLOAD": "1"}
    environment.pop("PYTEST_ADDOPTS", None)
    output = subprocess.run(command, cwd=tmp_path, env=environment, capture_output=True, text=True).stdout
    assert "FAILED test_planted.py::test_fault" in output and "2 failed, 2 passed" in output
    assert "FAILED test_planted.py::test_steady_warning" in output
    assert "repeated 4 times: test_planted.py::test_chance" in output


def test_the_shift_changes_chains_simulations_and_folds_but_not_data(monkeypatch):
    data = pyglmm.datasets.cross_fostering()[0][:30]
    first = quick("tarsus ~ 1", data)

    def numbers(shift):
        monkeypatch.setenv("SEED_SHIFT", shift)
        shifted = (
            quick("tarsus ~ 1", data).VCV,
            first.simulate(1, seed=1),
            first.kfold(2, verbose=False).pointwise["fold"],
            seeds.monte_carlo_rng().random(),
        )
        return shifted, np.random.default_rng(1).random()

    (one, datum), (again, _), (other, other_datum) = map(numbers, "112")
    assert all(map(np.array_equal, one, again))
    assert not any(map(np.array_equal, one, other))
    assert datum == other_datum
