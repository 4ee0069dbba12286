"""CHOLMOD, through scikit-sparse 0.4 or 0.5, called back from the compiled loop."""

import importlib.util
import math
from typing import Any

import numpy as np
from scipy import sparse

from pyglmm.compiled import Call
from pyglmm.errors import PyglmmError
from pyglmm.linalg.solver import Pattern, Solver, System


def installed() -> bool:
    return importlib.util.find_spec("sksparse") is not None


class Cholmod:
    name = "cholmod"
    factors = True

    def __init__(self, pattern: Pattern, cost: float) -> None:
        if not installed():
            raise PyglmmError(
                'solver="cholmod" needs scikit-sparse. Install SuiteSparse and pyglmm\'s "cholmod" extra, '
                'or use solver="builtin".'
            )
        self.pattern, self.cost, self.white = pattern, cost, pattern.order
        self.positions = np.arange(len(pattern.rows), dtype=np.uint32)

    def solver(self) -> Solver:
        from sksparse import cholmod

        pattern = self.pattern
        system = System.of(pattern.order, len(pattern.rows), self.white)
        structure = pattern.rows.astype(np.int32), pattern.pointers.astype(np.int32)
        matrix = sparse.csc_matrix((np.ones(len(pattern.rows)), *structure), (pattern.order,) * 2)
        factor = (_Version5 if hasattr(cholmod, "CholeskyFactor") else _Version4)(cholmod, matrix)

        def prepare() -> None:
            matrix.data[:] = system.values
            try:
                system.log_det = factor.factorise(matrix)
            except (cholmod.CholmodError, ArithmeticError, Warning):  # the matrix is not positive definite
                system.log_det = math.nan

        def forward() -> None:
            system.white[:] = math.nan if math.isnan(system.log_det) else factor.forward(system.rhs)

        def backward() -> None:
            system.solution[:] = math.nan if math.isnan(system.log_det) else factor.backward(system.white)

        calls = {step.__name__: Call.of_python(step) for step in (prepare, forward, backward)}
        return Solver(system=system, **calls)


class _Version4:
    def __init__(self, cholmod: Any, matrix: sparse.csc_matrix) -> None:
        self.factor = cholmod.analyze(matrix)
        self.permutation = self.factor.P()

    def factorise(self, matrix: sparse.csc_matrix) -> float:
        self.factor.cholesky_inplace(matrix)
        with np.errstate(invalid="raise", divide="raise"):
            return self.factor.logdet()

    def forward(self, rhs: np.ndarray) -> np.ndarray:
        return self.factor.solve_L(rhs[self.permutation], use_LDLt_decomposition=False)

    def backward(self, white: np.ndarray) -> np.ndarray:
        return self.factor.apply_Pt(self.factor.solve_Lt(white, use_LDLt_decomposition=False))


class _Version5:
    def __init__(self, cholmod: Any, matrix: sparse.csc_matrix) -> None:
        self.factor = cholmod.CholeskyFactor(matrix, lower=True, order="default")
        self.permutation = np.array(self.factor.perm)
        self.inverse = np.argsort(self.permutation)

    def factorise(self, matrix: sparse.csc_matrix) -> float:
        self.factor.factorize(matrix, ldl=False)
        return self.factor.logdet()

    def forward(self, rhs: np.ndarray) -> np.ndarray:
        return self.factor.solve(rhs[self.permutation], system="L")

    def backward(self, white: np.ndarray) -> np.ndarray:
        return self.factor.solve(white, system="Lt")[self.inverse]
