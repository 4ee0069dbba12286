"""Structs, the cache, random numbers and special functions."""

import os
import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from scipy import special, stats

import pyglmm
from pyglmm.compiled import Call, Constant, Struct, Vector, kernel, run
from pyglmm.compiled import special as compiled_special
from pyglmm.compiled.random import (
    Random,
    chi_square,
    fill_normal,
    fill_uniform,
    normal,
    truncated_normal,
    uniform,
    word,
)
from pyglmm.linalg import dense

UNLIKELY = 1e-4


class Tally(Struct):
    width: Constant
    values: Vector
    total: float = 0.0


class Calls(Struct):
    calls: list[Call]


@kernel
def add_up(tally):
    for i in range(tally.width):
        tally.total += tally.values[i]


@kernel
def run_all(calls):
    for call in calls.calls:
        run(call)


def test_kernels_and_python_share_a_struct():
    values, seen = np.array([1.0, 2, 4]), []
    two, three = (Tally(width=width, values=values) for width in (2, 3))
    calls = Calls(calls=[Call.of(add_up, two), Call.of(add_up, three), Call.of_python(lambda: seen.append(two.total))])
    run_all(calls)
    values[0] = 11
    run_all(calls)
    assert (seen, three.total) == ([3, 16], 24)


@pytest.mark.parametrize("values", [np.arange(3), np.zeros(6)[::2], np.zeros((2, 2))])
def test_a_struct_refuses_an_array_that_kernels_would_misread(values):
    with pytest.raises(TypeError, match="values must be"):
        Tally(width=1, values=values)


def run_caller(folder, prelude="", **settings):
    code = f"{prelude}\nimport caller\nprint(caller.outer(), bool(caller.outer.from_python.stats.cache_hits))"
    environment = {name: value for name, value in os.environ.items() if not name.startswith("NUMBA_")}
    environment |= {"PYTHONDONTWRITEBYTECODE": "1", **settings}
    return subprocess.run(
        [sys.executable, "-c", code], cwd=folder, env=environment, capture_output=True, text=True
    ).stdout.split()


def test_the_cache_follows_a_callee_and_is_optional(tmp_path):
    header = "from pyglmm.compiled import kernel\n"
    (tmp_path / "caller.py").write_text(header + "from callee import inner\n@kernel\ndef outer(): return inner()")
    (tmp_path / "callee.py").write_text(header + "@kernel\ndef inner(): return 1")
    assert run_caller(tmp_path) == ["1", "False"]
    assert run_caller(tmp_path) == ["1", "True"]
    (tmp_path / "callee.py").write_text(header + "@kernel\ndef inner(): return 2")
    read_only = "import pathlib\ndef refuse(*a, **k): raise PermissionError\npathlib.Path.write_bytes = refuse"
    assert run_caller(tmp_path, read_only) == ["2", "False"]
    assert run_caller(tmp_path) == ["2", "False"]
    assert run_caller(tmp_path, read_only) == ["2", "True"]


LARGE_CALLEE = """
import math
from pyglmm.compiled import kernel
@kernel
def inner(x):
{}
    return 12 + 0 * x
""".format("    x = math.sin(x)\n" * 300)


def test_a_cached_caller_finds_a_callee_that_it_calls_by_name(tmp_path):
    """The callee is loaded first, or compiled again if its file has been lost or cut short."""
    (tmp_path / "callee.py").write_text(LARGE_CALLEE)
    (tmp_path / "caller.py").write_text(
        "from pyglmm.compiled import kernel\nfrom callee import inner\n@kernel\ndef outer(): return inner(1.0)"
    )
    loaded = "import atexit, callee\natexit.register(lambda: print(len(callee.inner.from_kernels.overloads)))"
    assert run_caller(tmp_path) == ["12.0", "False"]
    (file,) = tmp_path.glob("__pycache__/callee.inner.*")
    file.write_bytes(file.read_bytes()[:100])
    assert run_caller(tmp_path, loaded) == ["12.0", "True", "1"]


def test_the_cache_follows_imported_constants_and_the_bounds_check_flag(tmp_path):
    code = "import values\nfrom values import TABLE\nfrom pyglmm.compiled import kernel\n"
    (tmp_path / "caller.py").write_text(code + "@kernel\ndef outer(): return TABLE[0] + values.SHIFT")
    for first, shift, expected in (
        (1, 0, ["1", "False"]),
        (1, 0, ["1", "True"]),
        (2, 0, ["2", "False"]),
        (2, 5, ["7", "False"]),
    ):
        (tmp_path / "values.py").write_text(f"import numpy\nTABLE, SHIFT = numpy.array([{first}]), {shift}")
        assert run_caller(tmp_path) == expected
    assert run_caller(tmp_path, NUMBA_BOUNDSCHECK="1") == ["7", "False"]


def test_every_process_looks_for_a_kernel_under_the_same_key():
    script = """
import sys, pyglmm.fitting
from pyglmm.compiled.fingerprint import Kernel, fingerprint
for name in sorted(name for name in sys.modules if name.startswith("pyglmm")):
    for value in vars(sys.modules[name]).values():
        if isinstance(value, Kernel):
            print(name, value.__name__, fingerprint(value.function))
"""
    first, second = (subprocess.check_output([sys.executable, "-c", script], text=True).splitlines() for _ in range(2))
    assert len(first) > 100
    assert first == second


def test_the_stream_is_numpys(monkeypatch):
    monkeypatch.delenv("SEED_SHIFT", raising=False)  # which would shift pyglmm's stream, and not NumPy's
    rng = Random.seeded(5)
    assert [word(rng) for _ in range(20)] == np.random.SFC64(5).random_raw(20).tolist()


@pytest.mark.parametrize(("fill", "draw"), [(fill_normal, normal), (fill_uniform, uniform)])
def test_many_draws_at_once_are_those_made_singly(fill, draw):
    together, singly, draws = Random.seeded(4), Random.seeded(4), np.empty(1000)
    fill(together, draws)
    assert draws.tolist() == [draw(singly) for _ in draws]
    assert word(together) == word(singly)


def test_normal_draws_into_the_tails():
    draws = np.empty(4_000_000)
    fill_normal(Random.seeded(1), draws)
    edges = np.concatenate([[-np.inf], np.linspace(-4.3, 4.3, 200), [np.inf]])
    expected = np.diff(stats.norm.cdf(edges)) * len(draws)
    assert stats.chisquare(np.histogram(draws, edges)[0], expected).pvalue > UNLIKELY


@pytest.mark.parametrize("df", [0.3, 1, 2, 7.5, 5000])
def test_chi_square(df):
    rng = Random.seeded(2)
    assert stats.kstest([chi_square(rng, float(df)) for _ in range(20_000)], stats.chi2(df).cdf).pvalue > UNLIKELY


@pytest.mark.parametrize(
    ("low", "high"),
    [(-1, 1), (-3, 2), (0, 4), (0.3, np.inf), (1, 2.5), (30, np.inf), (30, 30.01), (-np.inf, -8), (-np.inf, 1)],
)
def test_truncated_normal(low, high):
    rng = Random.seeded(3)
    draws = [truncated_normal(rng, float(low), float(high)) for _ in range(20_000)]
    assert stats.kstest(draws, stats.truncnorm(low, high).cdf).pvalue > UNLIKELY


@pytest.mark.parametrize(("low", "high"), [(-1, 1), (-3, 2), (1, 1.01), (25, np.inf), (-np.inf, -8), (-np.inf, 1)])
def test_truncated_normal_quantile(low, high):
    shares = [1e-5, 0.01, 0.3, 0.5, 0.8, 1 - 1e-5]
    found = [compiled_special.truncated_normal_quantile(share, float(low), float(high)) for share in shares]
    np.testing.assert_allclose(found, stats.truncnorm(low, high).ppf(shares), atol=1e-9)


@pytest.mark.parametrize(("low", "high"), [(1, 1 + 1e-9), (40, np.inf), (2, 2), (np.nan, 1)])
def test_truncated_normal_quantile_declines_what_it_cannot_do_accurately(low, high):
    assert np.isnan(compiled_special.truncated_normal_quantile(0.5, float(low), float(high)))


SMALL = 10.0 ** np.linspace(-300, -1, 60)
SIGNED = np.concatenate([np.linspace(-700, 700, 1001), np.linspace(-3, 3, 601), SMALL, -SMALL])


@pytest.mark.parametrize(
    ("ours", "theirs", "points"),
    [
        (compiled_special.exp, np.exp, [*SIGNED, -np.inf, np.inf, np.nan, -1e300]),
        (compiled_special.expm1, np.expm1, [*SIGNED, -np.inf, np.inf, np.nan]),
        (compiled_special.log, np.log, [*np.exp(SIGNED), 0, np.inf, -1, np.nan]),
        (compiled_special.log1p, np.log1p, np.exp(SIGNED)),
        (lambda x: compiled_special.softplus(x)[0], lambda x: np.logaddexp(0, x), SIGNED),
        (lambda x: compiled_special.softplus(x)[1], special.expit, SIGNED),
        (lambda x: compiled_special.log_normal_below(x)[0], special.log_ndtr, SIGNED[SIGNED < 3]),
        (compiled_special.normal_quantile, special.ndtri, [*SMALL, *np.linspace(0.001, 0.999, 300), 1 - 1e-13]),
    ],
)
def test_special_functions(ours, theirs, points):
    with np.errstate(all="ignore"):
        np.testing.assert_allclose([ours(float(x)) for x in points], theirs(np.array(points)), rtol=2e-12)


@pytest.mark.parametrize("low", [-40, -30, -2, -0.3, -1e-6, 0, 0.5, 3, 30])
@pytest.mark.parametrize("width", [1e-9, 1e-5, 1e-3, 0.5, 5])
def test_normal_interval(low, width):
    high = low + width
    nodes, weights = np.polynomial.legendre.leggauss(200)
    x = low + (nodes + 1) / 2 * (high - low)
    log_terms = stats.norm.logpdf(x) + np.log(weights * (high - low) / 2)
    value, slope = compiled_special.log_normal_between(float(low), high)
    assert value == pytest.approx(special.logsumexp(log_terms), abs=1e-8)
    assert slope == pytest.approx(-x @ special.softmax(log_terms), abs=1e-7, rel=1e-8)


def test_one_package_imports_the_private_parts_of_numba_and_none_lets_it_reorder_arithmetic():
    sources = {path: path.read_text(encoding="utf-8") for path in Path(pyglmm.__file__).parent.rglob("*.py")}
    assert {path.parent.name for path, text in sources.items() if re.search(r"numba\.(core|np)\b", text)} == {
        "internals"
    }
    assert [name for name, text in sources.items() if re.search(r"fastmath|\"(reassoc|contract)", text)] == []


@kernel
def cancel(x, values):
    result = (x + 1e16) - 1e16
    for value in values:
        result += value
    return result


def test_arithmetic_is_done_in_the_order_written(rng):
    """Every copy of a kernel then rounds alike, however it was inlined and whatever was in the cache."""
    values = rng.normal(size=1000) * 10.0 ** rng.integers(-8, 8, 1000)
    assert cancel(0.5, values) == np.cumsum(values)[-1]
    assert not re.search(
        r"= f(add|sub|mul|div) (fast|reassoc|contract|nsz)", *cancel.from_python.inspect_llvm().values()
    )


@pytest.mark.parametrize("length", [0, 1, 3, 4, 31, 32, 39, 1000])
def test_long_sums(length, rng):
    a, b = rng.random(length), rng.random(length + 1)
    found = dense.dot(a, b), dense.total(a), dense.total_log(a)
    np.testing.assert_allclose(found, [a @ b[:-1], a.sum(), np.log(a).sum()], rtol=1e-13)


@kernel
def refuse(tally):
    raise ZeroDivisionError("inside a step")


def test_an_exception_in_a_call_stops_its_caller():
    tally = Tally(width=1, values=np.ones(1))
    for failing, error in ((Call.of(refuse, tally), ZeroDivisionError), (Call.of_python(lambda: {}[0]), KeyError)):
        with pytest.raises(error):
            run_all(Calls(calls=[Call.of(run_all, Calls(calls=[failing])), Call.of(add_up, tally)]))
    assert tally.total == 0


def test_large_matrices_fit_on_a_small_stack():
    """Half of what a thread has on macOS. An overflow would kill the process, so it runs in another."""
    code = """
import threading, numpy as np
from pyglmm.linalg.dense import invert
matrix = 2 * np.eye(400)
invert(np.eye(2), np.eye(2))
threading.stack_size(256 * 1024)
thread = threading.Thread(target=invert, args=(matrix, matrix))
thread.start(), thread.join()
print(round(matrix.trace(), 6))
"""
    assert subprocess.run([sys.executable, "-c", code], capture_output=True, text=True).stdout.split() == ["200.0"]
