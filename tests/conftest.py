import matplotlib
import numpy as np
import pytest

matplotlib.use("agg")
pytest.register_assert_rewrite("oracles")


@pytest.fixture
def rng():
    return np.random.default_rng(1)


@pytest.fixture
def file(tmp_path):
    def write(content, name="file"):
        (tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
        return tmp_path / name

    return write
