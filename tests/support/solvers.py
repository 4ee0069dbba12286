"""The solvers of the mixed model equations, as parameters of tests."""

import os

import pytest

from pyglmm.linalg import cholmod

# CI must run these, so there a missing scikit-sparse is a failure.
needs_cholmod = pytest.mark.skipif(not cholmod.installed() and "CI" not in os.environ, reason="needs scikit-sparse")
SOLVERS = ["builtin", "pcg", pytest.param("cholmod", marks=needs_cholmod)]
