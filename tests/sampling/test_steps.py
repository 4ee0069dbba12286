"""The Hamiltonian step, the Metropolis step and the tuner, on targets of two coordinates whose moments are known."""

import numpy as np
import pandas as pd
import pytest
from scipy import special
from support.monte_carlo import assert_estimate
from support.oracles import assert_mean

from pyglmm.compiled import Call
from pyglmm.compiled.random import Random
from pyglmm.latent.layout import Layout
from pyglmm.latent.state import new_state
from pyglmm.model.build import build_model
from pyglmm.sampling.steps.generic.adaptation import Adaptation
from pyglmm.sampling.steps.generic.hamiltonian import Hamiltonian, integrate, langevin
from pyglmm.sampling.steps.generic.metric import Metric
from pyglmm.sampling.steps.generic.metropolis import Move, Proposal, metropolis
from pyglmm.sampling.steps.generic.random_walk import coordinate_walk, joint_walk
from pyglmm.sampling.steps.generic.tuner import Tuner, acceptance_probability, tune
from pyglmm.sampling.targets.base import Point, Target

CENTRE, ROOT = np.array([1.0, -2.0]), np.array([[2.0, 0.0], [1.5, 0.5]])


def skewed(x):
    """The log density and its gradient, where exp(x₀) is gamma with shape 3 and x₁ is N(x₀, 1)."""
    return 3 * x[0] - np.exp(x[0]) - (x[1] - x[0]) ** 2 / 2, [3 - np.exp(x[0]) + x[1] - x[0], x[0] - x[1]]


def gaussian(x):
    white = np.linalg.solve(ROOT, x - CENTRE)
    return -white @ white / 2, -np.linalg.solve(ROOT.T, white)


def half_normal(x):
    return -x @ x / 2 if x[0] > 0 else np.nan, -x


class Toy:
    """A target whose calls are Python's, so that nothing is compiled for it, with a chain to run on it."""

    def __init__(self, density):
        self.density, self.point, self.position = density, Point.of(2), np.ones(2)
        calls = {name: Call.of_python(getattr(self, name)) for name in ("begin", "evaluate", "differentiate", "end")}
        self.target = Target(point=self.point, **calls)
        layout = Layout(build_model("y ~ 1", pd.DataFrame({"y": [0.0, 1.0, 3.0]})))
        self.state = new_state(layout, Random.seeded(1))

    def begin(self):
        self.point.position[:] = self.position
        self.evaluate()

    def evaluate(self):
        with np.errstate(all="ignore"):
            self.point.log_density, self.gradient = self.density(self.point.position)

    def differentiate(self):
        self.point.gradient[:] = self.gradient

    def end(self):
        if self.point.accepted:
            self.position[:] = self.point.position

    def draws(self, step, count=5000, burnin=500):
        draws = np.empty((burnin + count, 2))
        for i in range(len(draws)):
            self.state.tuning = i < burnin
            step.call()
            draws[i] = self.position
        return draws[burnin:]

    def hamiltonian(self, split, metric=None, most_steps=50):
        step = Hamiltonian.of(self.state, self.target, metric or metric_of(CENTRE / 2, ROOT), 0.5, most_steps, 0.1)
        step.split = split
        return step


def metric_of(centre, root):
    metric = Metric.identity(2, 2)
    metric.centre[:] = centre
    metric.set_root(root)
    return metric


def mixed_metric():
    return Metric(centre=np.ones(2), root=np.full((1, 1), 0.5), whitener=np.full((1, 1), 2.0), scale=np.full(1, 1.5))


def independence(toy):
    """A proposal that is not symmetric, so that it needs its Hastings ratio."""
    move, rng = Move.of(toy.state, toy.target), np.random.default_rng(1)

    def draw():
        move.proposed[:] = rng.laplace(size=2)
        move.log_hastings = np.abs(move.proposed).sum() - np.abs(move.origin).sum()

    return Proposal(move, Call.of_python(draw), Call.of_python(lambda: None), ())


STEPS = {
    "split": lambda toy: toy.hamiltonian(True, metric_of([0.5, 0], np.array([[0.5, 0.2], [0.6, 1]]))).step(),
    "split, cut short": lambda toy: toy.hamiltonian(True, mixed_metric(), most_steps=1).step(),
    "leapfrog": lambda toy: toy.hamiltonian(False, mixed_metric()).step(),
    "langevin": lambda toy: langevin(toy.state, toy.target),
    "joint walk": lambda toy: metropolis(toy.target, joint_walk(toy.state, toy.target, np.array([[1, 0], [1, 1.7]]))),
    "coordinate walk": lambda toy: metropolis(toy.target, coordinate_walk(toy.state, toy.target)),
    "independence": lambda toy: metropolis(toy.target, independence(toy)),
}


@pytest.mark.parametrize("name", STEPS)
def test_a_step_keeps_a_skewed_target(name):
    toy = Toy(skewed)
    first, second = toy.draws(STEPS[name](toy)).T
    assert_mean(first, special.digamma(3), "mean")
    assert_mean((first - special.digamma(3)) ** 2, special.polygamma(1, 3), "variance")
    assert_mean(second - first, 0, "conditional mean")
    assert_mean((second - first) ** 2, 1, "conditional variance")


@pytest.mark.parametrize("name", ["split", "leapfrog", "joint walk"])
def test_a_density_that_is_nan_is_taken_as_zero(name):
    toy = Toy(half_normal)
    first = toy.draws(STEPS[name](toy), burnin=0)[:, 0]
    assert first.min() > 0
    assert_mean(first, np.sqrt(2 / np.pi), "mean")


@pytest.mark.parametrize("split", [False, True])
def test_an_integrator_is_reversible_and_of_second_order(split):
    toy, errors = Toy(skewed), []
    step, x, momentum = toy.hamiltonian(split, Metric.identity(2)), np.array([0.3, 1.0]), np.array([0.8, -0.5])
    for count in (100, 200):
        step.x[:], step.momentum[:] = x, momentum
        before = toy.target.log_density_at(x) - momentum @ momentum / 2
        integrate(step, 1 / count, count)
        errors.append(toy.point.log_density - step.momentum @ step.momentum / 2 - before)
        step.momentum[:] *= -1
        integrate(step, 1 / count, count)
        np.testing.assert_allclose([step.x, -step.momentum], [x, momentum], atol=1e-12)
    assert errors[0] / errors[1] == pytest.approx(4, rel=0.02)


def test_the_split_integrator_makes_no_error_on_the_gaussian_of_its_metric():
    toy = Toy(gaussian)
    step = toy.hamiltonian(True, metric_of(CENTRE, ROOT))
    call = step.step().call
    for _ in range(20):
        call()
        assert step.tuner.acceptance[0] == pytest.approx(1, abs=1e-10)


def test_adaptation_finds_a_gaussian_from_its_draws_and_gradients():
    """The errors of the two estimates cancel, and leave only the shrinkage towards the old metric."""
    toy = Toy(gaussian)
    step = toy.hamiltonian(True, Metric.identity(2, 2))
    adaptation = Adaptation.of(step, watched=2, until=200)
    move, observe = step.step().call, adaptation.observer().call
    toy.state.tuning = True
    for _ in range(3):
        for _ in range(200):
            move()
            observe()
        adaptation.refit()
    np.testing.assert_allclose(step.metric.centre, CENTRE, atol=0.01)
    np.testing.assert_allclose(step.metric.root @ step.metric.root.T, ROOT @ ROOT.T, rtol=0.02)


def test_the_tuner_finds_each_step_size_and_then_leaves_it():
    state, best = Toy(gaussian).state, np.array([1e-3, 0.5, 100])
    tuner = Tuner.of(state, np.ones(3), goal=0.5, largest=10)
    state.tuning = True
    for _ in range(500):
        tuner.acceptance[:] = 1 / (1 + tuner.step_sizes / best)
        tune(tuner)
    np.testing.assert_allclose(tuner.step_sizes, [1e-3, 0.5, 10], rtol=0.01)
    state.tuning, tuner.acceptance[:], before = False, 0, tuner.step_sizes.copy()
    tune(tuner)
    np.testing.assert_array_equal(tuner.step_sizes, before)


def test_a_tuned_walk_accepts_at_the_rate_that_was_asked_for():
    """What is left of the tuner's own noise after 3,000 iterations is about 0.025."""
    toy = Toy(skewed)
    draws = toy.draws(STEPS["coordinate walk"](toy), count=3000, burnin=3000)
    assert_estimate((np.diff(draws, axis=0) != 0).mean(axis=0), 0.44, 0.025, "acceptance")


@pytest.mark.parametrize("split", [False, True])
def test_a_trajectory_diverges_at_a_wall_or_a_cliff_and_not_at_a_low_step(split):
    """The trajectories are the same for each, so the cliff counts those that end beyond it."""

    def divergences(fall):
        toy, beyond = Toy(lambda x: (-x @ x / 2 - (fall if x[0] < 0 else 0), -x)), 0
        call = toy.hamiltonian(split, Metric.identity(2)).step().call
        for _ in range(300):
            call()
            beyond += toy.point.position[0] < 0
        assert toy.state.tally.moves == 300
        assert beyond > 30
        return toy.state.tally.divergences, beyond

    assert divergences(100.0)[0] == 0
    for fall in (2000.0, np.inf, np.nan):
        counted, beyond = divergences(fall)
        assert counted == beyond


@pytest.mark.parametrize("name", ["split", "langevin", "joint walk"])
def test_the_tally_has_the_rate_at_which_the_chain_moves(name):
    toy = Toy(skewed)
    step = STEPS[name](toy)
    toy.draws(step, count=0)  # once it is tuned, rejections are common enough to count
    toy.state.tally.moves, toy.state.tally.accepted = 0, 0.0
    draws = toy.draws(step, count=3000, burnin=0)
    assert_mean(np.diff(draws[:, 0]) != 0, toy.state.tally.accepted / toy.state.tally.moves, "rate")


def test_the_probability_of_acceptance():
    found = [acceptance_probability(ratio) for ratio in (np.nan, -np.inf, -1.0, 0.0, 5.0)]
    assert found == pytest.approx([0, 0, np.exp(-1), 1, 1])
