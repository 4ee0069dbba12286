"""When a run stops: at convergence, or at `max_seconds`, which is held against a clock that counts iterations."""

import io
import re
import sys
from concurrent.futures import ThreadPoolExecutor
from itertools import pairwise
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from support.oracles import quick

import pyglmm
from pyglmm import PyglmmError, PyglmmWarning
from pyglmm.cli import main
from pyglmm.sampling.diagnostics import effective_size, r_hat
from pyglmm.sampling.run import chain, convergence, driver, job, meter, pools, time_limit

CHICKS = pyglmm.datasets.cross_fostering()[0][:120]
MODEL = {"formula": "ticks ~ sex", "data": CHICKS, "random": "dam", "family": "poisson", "sampler": "gibbs"}
UNTIL_CONVERGED = MODEL | {"nitt": None, "thin": None, "chains": 4, "burnin": 300}


@pytest.fixture
def clock(monkeypatch):
    """Make each iteration of each chain take a hundredth of a second, and nothing else take any time."""
    clock, advance = SimpleNamespace(ticks=[]), chain.Chain.advance
    clock.monotonic = lambda: sum(clock.ticks) / 100

    def ticking(self, until, thin):
        while (reached := self.loop.state.iteration) < until:
            clock.ticks.append(sum(advance(self, min(reached + 10, until), thin)))
            yield self.loop.state.iteration - reached

    monkeypatch.setattr(chain.Chain, "advance", ticking)
    for module in (driver, meter, pools, time_limit):
        monkeypatch.setattr(module, "time", clock)
    return clock


@pytest.mark.parametrize("executor", [None, ThreadPoolExecutor(1)], ids=["threads", "one worker"])
def test_a_limit_stops_a_run_and_leaves_its_draws_as_they_were(executor, clock):
    with pytest.warns(PyglmmWarning, match=r"max_seconds = 5\. The fit is incomplete.*extend"):
        part = quick(**MODEL, nitt=2000, max_seconds=5, executor=executor)
    assert not part.complete
    assert 5 <= clock.monotonic() < 5.3
    with pytest.warns(PyglmmWarning, match="max_seconds = 2"):
        more = part.extend(max_seconds=2, verbose=False)
    assert len(part.VCV) < len(more.VCV) < 700
    pd.testing.assert_frame_equal(more.extend(verbose=False).VCV, quick(**MODEL, nitt=2000).VCV, check_exact=True)


def test_chains_that_share_one_worker_all_get_draws_within_the_limit(clock):
    with ThreadPoolExecutor(1) as executor, pytest.warns(PyglmmWarning, match="max_seconds"):
        fit = quick(**MODEL, nitt=5000, chains=4, max_seconds=12, executor=executor)
    assert clock.monotonic() < 13
    assert len(fit.VCV) >= 4 * 150


def test_a_checkpoint_is_carried_on_under_any_limit_even_from_burnin(clock, tmp_path):
    options = MODEL | {"nitt": 1000, "burnin": 300, "checkpoint": tmp_path / "run.nc"}
    with pytest.raises(PyglmmError, match=r"no draws yet.* burn-in of 300\. Raise max_seconds"):
        quick(**options, max_seconds=2)
    with pytest.warns(PyglmmWarning, match="max_seconds = 3"):
        quick(**options, max_seconds=3)
    resumed = quick(**options)
    assert sum(clock.ticks) == 1000
    pd.testing.assert_frame_equal(resumed.VCV, quick(**options | {"checkpoint": None}).VCV, check_exact=True)


def test_a_set_up_that_takes_all_the_time_still_leaves_some_draws(clock, monkeypatch):
    choose = job.choose
    monkeypatch.setattr(job, "choose", lambda *arguments: clock.ticks.append(1000) or choose(*arguments))
    with pytest.warns(PyglmmWarning, match="max_seconds"):
        assert 0 < len(quick(**MODEL, nitt=2000, max_seconds=5).VCV) <= 40


def test_each_model_of_fit_all_has_its_limit(clock):
    models = {"cut": {}, "cut too": {}, "whole": {"max_seconds": None}}
    with pytest.warns(PyglmmWarning, match="max_seconds = 3"):
        fits = pyglmm.fit_all(models, **MODEL, nitt=1000, burnin=100, chains=1, max_seconds=3, verbose=False)
    assert [fit.complete for fit in fits.values()] == [False, False, True]
    assert len(fits["cut"].VCV) == len(fits["cut too"].VCV)


def test_the_command_reports_a_run_that_was_cut_short(clock, capsys):
    flags = ["--nitt", "5000", "--burnin", "100", "--chains", "1", "--max-seconds", "2.5", "--quiet"]
    assert main(["fit", "tarsus ~ sex", "example:cross_fostering", *flags]) == 1
    assert "max_seconds = 2.5" in capsys.readouterr().err


@pytest.mark.parametrize("bad", [0, -1, np.nan, "60", True])
def test_a_limit_is_a_positive_number(bad):
    with pytest.raises(PyglmmError, match="max_seconds must be a positive number"):
        quick(**MODEL, max_seconds=bad)


def test_a_run_stops_at_the_first_check_at_which_every_parameter_has_converged(monkeypatch):
    """One parameter is measured at a time, and the quickest first, so the rest must not be skipped."""
    lengths, check, order = [], driver._check, convergence._slowest_first
    monkeypatch.setattr(convergence, "_AT_ONCE", 1)
    monkeypatch.setattr(convergence, "_slowest_first", lambda draws: order(draws)[::-1])
    monkeypatch.setattr(driver, "_LONGEST_FIRST_ROUND", 100)
    monkeypatch.setattr(driver, "_check", lambda job, run: lengths.append(run.stored) or check(job, run))
    fit = quick(**UNTIL_CONVERGED | {"thin": 1})
    draws = pd.concat([fit.Sol, fit.VCV], axis=1).to_numpy().reshape(4, -1, 4)
    converged = [effective_size(draws[:, :n]).min() >= 400 and r_hat(draws[:, :n]).max() < 1.01 for n in lengths]
    assert converged == [False] * (len(lengths) - 1) + [True]
    assert len(lengths) > 2
    assert all(later <= 2 * earlier for earlier, later in pairwise(lengths))


def test_the_slowest_parameters_are_measured_first(rng):
    draws = rng.normal(size=(4, 500, 100))
    draws[:, :, 17] = draws[:, :, 17].cumsum(axis=1)
    draws[2, :, 60] += 1
    draws[:, :, 5] = 3
    order = convergence._slowest_first(draws)
    assert set(order[:2]) == {17, 60}
    assert sorted(order) == [j for j in range(100) if j != 5]


def test_a_log_gets_whole_lines_with_the_time_to_go_and_the_draws_are_the_same(clock, capsys):
    shown = quick(**MODEL, nitt=6000, burnin=1500, verbose=True)
    lines = [line for line in capsys.readouterr().err.split("\n") if line.startswith(("Burn-in", "Sampling"))]
    assert lines[0] == "Burn-in: 17%, iteration 1000/6000, 00:10, 00:50 to go"
    assert re.fullmatch(r"Sampling: 50%, iteration 3000/6000, 00:30, 00:30 to go, least ESS \d+, R-hat .*", lines[2])
    least = pyglmm.describe(pd.concat([shown.Sol, shown.VCV], axis=1))["ESS"].min()
    assert lines[-1].startswith(f"Sampling: 100%, iteration 6000/6000, 01:00, least ESS {least:.0f},")
    pd.testing.assert_frame_equal(shown.VCV, quick(**MODEL, nitt=6000, burnin=1500).VCV, check_exact=True)


def test_a_terminal_gets_a_bar_and_measuring_for_it_does_not_move_the_end_of_a_run(clock, monkeypatch):
    monkeypatch.setattr(meter, "watched", lambda: True)
    monkeypatch.setattr(sys, "stderr", io.StringIO())
    shown = quick(**UNTIL_CONVERGED, verbose=True)
    text = sys.stderr.getvalue()
    assert re.search(r"\rBurn-in +\d+%\|.{10}\| 00:\d\d, at least 00:\d\d to go", text)
    assert re.search(r"\rSampling 100%\|.{10}\| [\d:]+, least ESS \d+/400, R-hat 1\.0[01]\d *\n$", text)
    pd.testing.assert_frame_equal(shown.VCV, quick(**UNTIL_CONVERGED).VCV, check_exact=True)
