"""Long work shows its progress, and stops on Ctrl-C."""

import signal
import subprocess
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from support.oracles import quick

import pyglmm
from pyglmm import progress
from pyglmm.progress import interruptible, showing, stage


@pytest.fixture
def written(monkeypatch):
    """What the display writes, when it is made to show every stage at once."""
    lines = []
    monkeypatch.setattr(progress, "_DELAY", 0.0)
    monkeypatch.setattr(progress, "_TICK", 0.001)
    monkeypatch.setattr(progress, "_write", lines.append)
    monkeypatch.setattr(progress, "watched", lambda: True)
    return lines


def wait_for(text, written):
    for _ in range(30_000):
        if any(text in line for line in written):
            return
        time.sleep(0.001)
    pytest.fail(f"{text!r} was never shown")


def test_quick_work_shows_nothing(written, monkeypatch):
    monkeypatch.setattr(progress, "_DELAY", 1000.0)
    with stage("Reading", 2) as reading:
        reading.update()
    assert not written


def test_nested_stages_share_one_line(written):
    with stage("Setting up"):
        wait_for("\rSetting up [00:", written)
        with stage("Reading", 4) as reading:
            reading.update(3)
            wait_for("\rReading:  75%", written)
    assert written[-1].startswith("\rSetting up")
    assert "".join(written).count("\n") == 1


def test_a_log_file_gets_few_whole_lines(written, monkeypatch):
    monkeypatch.setattr(progress, "watched", lambda: False)
    monkeypatch.setattr(progress, "_LOG_GAP", 1000.0)
    with stage("Reading", 4):
        wait_for("Reading", written)
        time.sleep(0.02)
    assert len(written) == 1
    assert written[0].startswith("Reading:   0%") and written[0].endswith("\n")


def test_a_quiet_fit_and_an_executors_workers_show_nothing(written):
    @stage("Reading")
    def work():
        time.sleep(0.02)

    with showing(False):
        work()
        interruptible(work)
    with ThreadPoolExecutor(1) as threads:
        threads.submit(work).result()
    assert not written


def test_an_interruptible_call_returns_and_raises_as_a_plain_one():
    assert interruptible(np.round, 1.26, decimals=1) == 1.3
    assert interruptible(threading.current_thread) is not threading.current_thread()
    with pytest.raises(np.linalg.LinAlgError):
        interruptible(np.linalg.cholesky, -np.eye(2))


def test_set_up_names_its_stages_and_a_quiet_fit_has_none(monkeypatch):
    shown = []
    monkeypatch.setattr(progress, "_display", lambda stages, _: shown.append(stages[0].description))
    data, pedigree = pyglmm.datasets.herd()
    shown.clear()
    quick("weight ~ 1", data, pedigree, random="animal", sampler="gibbs")
    assert not shown
    pyglmm.genomic_relationship(pyglmm.datasets.path("orchard_genotypes"))
    quick("weight ~ 1", data, pyglmm.inverse_a(pedigree), random="animal", sampler="gibbs", verbose=True)
    assert {"Genomic relationships", "Additive relationships", "Building the model"} <= set(shown)


def test_a_warning_from_inside_a_stage_points_at_the_users_line():
    with pytest.warns(pyglmm.PyglmmWarning, match="added as founders") as caught:
        pyglmm.inverse_a({"id": ["calf"], "dam": ["cow"], "sire": ["bull"]})
    assert caught[0].filename == __file__


ENDLESS = """
import numba
import numpy as np
from pyglmm.progress import interruptible, stage

@numba.njit("void(float64[:])", nogil=True)
def endless(x):
    while x[0] < 2:
        x[0] = np.cos(x[0])

with stage("Working"):
    interruptible(endless, np.zeros(1))
"""


@pytest.mark.skipif(sys.platform == "win32", reason="Windows cannot send Ctrl-C to one process")
def test_ctrl_c_stops_a_call_that_would_never_return():
    heeding = "import signal; signal.signal(signal.SIGINT, signal.default_int_handler)"  # a background job ignores it
    with subprocess.Popen([sys.executable, "-c", heeding + ENDLESS], stderr=subprocess.PIPE, text=True) as process:
        try:
            assert process.stderr.readline().startswith("Working [")
            process.send_signal(signal.SIGINT)
            assert process.communicate(timeout=120)[1].endswith("KeyboardInterrupt\n")
        finally:
            process.kill()
    assert process.returncode == -signal.SIGINT
