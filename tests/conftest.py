import matplotlib
import numpy as np
import pytest

from pyglmm.sampling.samplers.choice import choose

matplotlib.use("agg")
pytest.register_assert_rewrite("support")
pytest_plugins = ["support.seeds", "support.monte_carlo"]


@pytest.fixture
def rng():
    """A generator of data, the same under every `SEED_SHIFT`. For draws that are averaged, use `monte_carlo_rng`."""
    return np.random.default_rng(1)


@pytest.fixture
def file(tmp_path):
    def write(content, name="file"):
        (tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
        return tmp_path / name

    return write


@pytest.fixture
def force(monkeypatch):
    """Make "auto" take a scheme, or fail. Even a term with few levels then gets a block of its own."""

    def force(scheme):
        def forced(name, *arguments):
            sampler = choose(scheme if name == "auto" else name, *arguments)
            assert name != "auto" or sampler.name == scheme
            return sampler

        monkeypatch.setattr("pyglmm.sampling.run.job.choose", forced)
        monkeypatch.setattr("pyglmm.sampling.samplers.collapsed._FEW_EFFECTS", 3)

    return force


@pytest.fixture
def means_of_draws(monkeypatch):
    """Make `breeding_values` report the chains' own sums, even where it could do better."""
    monkeypatch.setattr("pyglmm.results.breeding.averaging.conditionally_normal", lambda _: False)
