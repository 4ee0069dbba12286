"""The rule by which an estimate with a Monte Carlo error is held against its expected value.

The suite makes about ten thousand such comparisons, so a few are far out in any run. The rule has two stages.

1. A comparison passes if it is within `SUSPECT_Z` standard errors, and rests on `LEAST_SIZE` effective draws.
2. Otherwise the whole test is repeated, with the same data and new seeds. It is repeated `REPETITIONS` times, and then
   until the new runs have `REPETITIONS * LEAST_SIZE` effective draws between them. The first run is set aside. The
   comparison fails if the mean of the new runs is `MOST_Z` of its standard errors out, or if their draws are still too
   few after `MOST_REPETITIONS`.

Chance does not put the same comparison far out twice, whereas a real error is twice as many standard errors in four
runs as in one. So a comparison does not raise where it is made. It is noted, and judged when its test has ended.

Whether pyglmm warns can depend on the draws too, as for a Pareto k or a divergence in a short chain. A run that fails
by a `PyglmmWarning`, by the lack of one, or by `require_of_draws`, is made again with new seeds. The test fails if that
happens in `1 + REPETITIONS` runs in a row, as it does for any warning that is not a matter of chance.
"""

import os
import traceback
from collections import Counter
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pytest
from _pytest.runner import runtestprotocol

from pyglmm import PyglmmWarning
from support import seeds

SUSPECT_Z, MOST_Z = 4.0, 4.5
LEAST_SIZE = 150
REPETITIONS, MOST_REPETITIONS = 4, 12


@dataclass
class Comparison:
    """Estimates and their expected values, from one run of a test. The arrays are vectors of one length."""

    found: np.ndarray
    expected: np.ndarray
    error: np.ndarray  # the standard error of `found`
    expected_error: np.ndarray  # the standard error of `expected`
    tolerance: np.ndarray  # a gap that is allowed however many runs there are
    size: float  # the number of effective draws from which the errors were estimated
    what: str

    @property
    def z(self):
        error = np.hypot(np.hypot(self.error, self.expected_error), self.tolerance / MOST_Z)
        gap = self.found - self.expected
        with np.errstate(divide="ignore", invalid="ignore"):
            return np.where(gap == 0, 0, gap / error)

    @property
    def doubtful(self):
        """Which elements the first stage does not pass. One that is not a number is among them."""
        return ~(np.abs(self.z) < SUSPECT_Z) | (self.size < LEAST_SIZE)


def pool(runs):
    """Average one comparison over several runs.

    A side that is the same in every run was not drawn afresh, and keeps its whole error. Where the runs differ by more
    than their errors allow, their spread gives the error instead, up to the error of a single run. Without that bound,
    a sampler whose runs all go wrong in different ways would pass.
    """
    found, expected = (np.array([getattr(run, side) for run in runs]) for side in ("found", "expected"))
    fresh = kept = 0
    for values, errors in (found, [run.error for run in runs]), (expected, [run.expected_error for run in runs]):
        variance, varies = np.square(errors).mean(axis=0), np.ptp(values, axis=0) > 0
        fresh, kept = fresh + variance * varies, kept + variance * ~varies
    tolerance = runs[0].tolerance
    spread = np.clip((found - expected).var(axis=0, ddof=1), fresh, len(runs) * fresh)
    fresh = np.where(tolerance > 0, fresh, spread)
    errors, size = (np.sqrt(fresh / len(runs)), np.sqrt(kept)), sum(run.size for run in runs)
    return Comparison(found.mean(axis=0), expected.mean(axis=0), *errors, tolerance, size, runs[0].what)


class Trial:
    """The comparisons of one test, in each of its runs so far.

    A comparison is known again in a later run by its place: its line in the test, and how often that line has run.
    """

    def __init__(self):
        self.runs, self._uses = [], Counter()

    def begin_run(self):
        self.runs.append({})
        self._uses.clear()

    def discard_run(self):
        self.runs.pop()

    def note(self, line, comparison):
        self._uses[line] += 1
        self.runs[-1][line, self._uses[line]] = comparison

    @property
    def _doubts(self):
        """The places of the comparisons that the first run did not pass."""
        return [place for place, comparison in self.runs[0].items() if comparison.doubtful.any()]

    def _repeated(self, place):
        return [run[place] for run in self.runs[1:] if place in run]

    def _lacks_draws(self, place):
        return sum(comparison.size for comparison in self._repeated(place)) < REPETITIONS * LEAST_SIZE

    @property
    def needs_another_run(self):
        done = len(self.runs) - 1
        return done < MOST_REPETITIONS and any(done < REPETITIONS or self._lacks_draws(place) for place in self._doubts)

    def failures(self):
        """Describe each doubt that the repetitions have not removed."""
        done = len(self.runs) - 1
        for place in self._doubts:
            first = self.runs[0][place]
            label = f"line {place[0]}, {first.what}"
            if self._lacks_draws(place):
                yield f"{label}: the effective draws of {done} new runs are too few to tell"
                continue
            pooled = pool(self._repeated(place))
            for j in np.flatnonzero(first.doubtful & ~(np.abs(pooled.z) < MOST_Z))[:5]:
                yield (
                    f"{label}{f', element {j}' * (len(first.z) > 1)}: {pooled.found[j]:.5g}, expected "
                    f"{pooled.expected[j]:.5g}; z = {first.z[j]:.1f} at first, and {pooled.z[j]:.1f} in {done} new runs"
                )


_trials = []  # holds the trial of the test that is running, if there is one


def assert_estimate(found, expected, error, what, *, expected_error=0.0, tolerance=0.0, size=np.inf):
    """Hold estimates against their expected values, element by element.

    `error` and `expected_error` are the standard errors of the two sides. If they are themselves estimated, `size` is
    the number of effective draws behind them.
    """
    arrays = np.broadcast_arrays(*(np.array(a, float) for a in (found, expected, error, expected_error, tolerance)))
    comparison = Comparison(*map(np.ravel, arrays), size, what)
    if not _trials:  # a script cannot be repeated
        assert size >= LEAST_SIZE and (np.abs(comparison.z) < MOST_Z).all(), comparison
        return
    frames = (frame for frame, _ in traceback.walk_stack(None))
    lines = (frame.f_lineno for frame in frames if Path(frame.f_code.co_filename).name.startswith("test_"))
    _trials[-1].note(next(lines, None), comparison)


def assert_within(found, expected, tolerance, what):
    """Require noisy values, whose standard errors are not known, to be within a tolerance on average."""
    assert_estimate(found, expected, 0.0, what, tolerance=tolerance)


def assert_above(found, least, what):
    """Require a noisy positive value, such as an effective sample size, to be above a bound on average."""
    assert_within(least / found, 0, 1, f"{least} over {what}")


class UnsuitableDraws(AssertionError):
    pass


def require_of_draws(condition, what):
    """State what a test needs of its draws in order to show anything, such as that they have both signs."""
    if not condition:
        raise UnsuitableDraws(f"The draws must have {what}.")


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport(call):
    report, error = (yield), call.excinfo and call.excinfo.value
    unwarned = isinstance(error, pytest.fail.Exception) and "DID NOT WARN" in str(error) and not error.__context__
    report.may_be_chance = report.failed and (unwarned or isinstance(error, PyglmmWarning | UnsuitableDraws))
    return report


def _run_until_settled(item, nextitem, trial):
    """Return the reports of the test's last run, and the number of repetitions."""
    mishaps = number = 0
    while True:
        if number:  # even a module's fixtures are made anew, since they may hold draws
            item.session._setupstate.teardown_exact(None)
        trial.begin_run()
        with seeds.repetition(number):
            reports = runtestprotocol(item, log=False, nextitem=None if number else nextitem)
        mishaps = mishaps + 1 if any(report.may_be_chance for report in reports) else 0
        if 0 < mishaps <= REPETITIONS:
            trial.discard_run()
        elif not (all(report.passed for report in reports) and trial.needs_another_run):
            return reports, number
        number += 1


@pytest.hookimpl(tryfirst=True)
def pytest_runtest_protocol(item, nextitem):
    """Run a test as often as the rule needs, and report its last run."""
    item.ihook.pytest_runtest_logstart(nodeid=item.nodeid, location=item.location)
    _trials.append(trial := Trial())
    try:
        reports, repetitions = _run_until_settled(item, nextitem, trial)
    finally:
        _trials.pop()
    reports[-1].monte_carlo = [sum(len(comparison.found) for comparison in trial.runs[0].values()), repetitions]
    for report in reports:
        item.ihook.pytest_runtest_logreport(report=report)
    item.ihook.pytest_runtest_logfinish(nodeid=item.nodeid, location=item.location)
    return True


@pytest.hookimpl(wrapper=True)
def pytest_runtest_call():
    yield
    if not _trials[-1].needs_another_run and (failures := list(_trials[-1].failures())):
        pytest.fail("\n".join(failures), pytrace=False)


def pytest_terminal_summary(terminalreporter):
    """Count the comparisons, on which the chance of a false alarm depends, and name the tests that were repeated."""
    reports = [report for kind in terminalreporter.stats.values() for report in kind if hasattr(report, "monte_carlo")]
    if count := sum(report.monte_carlo[0] for report in reports):
        terminalreporter.line(f"{count:,} Monte Carlo comparisons, at SEED_SHIFT={os.environ.get('SEED_SHIFT') or 0}")
    for report in reports:
        if repetitions := report.monte_carlo[1]:
            terminalreporter.line(f"repeated {repetitions} times: {report.nodeid}")
