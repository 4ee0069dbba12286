import matplotlib
import numpy as np
import pytest

matplotlib.use("agg")
pytest.register_assert_rewrite("oracles")


@pytest.fixture
def rng():
    return np.random.default_rng(1)
