"""A small table with columns of each type, and the model matrix that a formula makes of it."""

import numpy as np
import pandas as pd

from pyglmm.formula.design import model_matrix
from pyglmm.formula.scope import Scope
from pyglmm.formula.variance import read_formulas
from pyglmm.model.terms.structures import STRUCTURES

DATA = pd.DataFrame(
    {
        "x": [1.5, 2, 3.5, 4, 5.5, 7, 8, 9.5, 10, 12, 13, 15],
        "z": [2, 1, 4, 3, 6, 5, 8, 7, 1, 3, 2, 9],
        "sex": pd.array(["F", "M"] * 6, "string"),
        "g": ["b", "a", "c"] * 4,
        "flag": [True, True, False, False] * 3,
        "body.mass": range(1, 13),
        "o": pd.Categorical(np.repeat(["lo", "mid", "hi"], 4), ["lo", "mid", "hi"], ordered=True),
    }
)


def design(right, data=DATA, memory=None):
    scope = Scope(data, np.arange(len(data)), memory={} if memory is None else memory)
    return model_matrix(read_formulas(f"y ~ {right}", None, None, STRUCTURES).fixed, scope)
