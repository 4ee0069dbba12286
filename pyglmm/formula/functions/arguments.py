"""Reading the arguments of a formula's functions."""

from collections.abc import Callable
from typing import Any

import numpy as np

from pyglmm.errors import PyglmmError, listing
from pyglmm.formula.values import Constant, Factor, Numbers, Value

Memory = dict[str, Any]
Functions = dict[str, Callable[..., Value]]

TRUE, FALSE = (True,), (False,)
MOST_DEGREES = 500
LONGEST_VECTOR = 10_000


def elementwise(operation: Callable[..., np.ndarray], *operands: Value, logical: bool = False) -> Numbers | Constant:
    """Apply a NumPy function to columns and single numbers. A missing operand gives a missing result."""
    arrays = [numeric(operand) for operand in operands]
    columns = [operand for operand in operands if isinstance(operand, Numbers)]
    if columns and any(isinstance(operand, tuple) and len(operand) != 1 for operand in operands):
        raise PyglmmError("A column can be combined with one number, not with several.")
    try:
        with np.errstate(all="ignore"):
            result = np.asarray(operation(*arrays), float)
    except ValueError:
        raise PyglmmError("The two sides have different sizes.") from None
    if not columns:
        return tuple(result.tolist())
    for array in arrays if logical else []:
        result = np.where(np.isnan(array), np.nan, result)
    return Numbers(result, max((column.suffixes for column in columns), key=len), logical)


def numeric(value: Value) -> np.ndarray:
    if isinstance(value, Numbers):
        return value.values
    if is_text(value):
        found = listing(value.levels if isinstance(value, Factor) else value, 3)
        raise PyglmmError(f"Numbers are needed here, not text or a factor ({found}).")
    return np.array(value, float)


def is_text(value: Value) -> bool:
    return isinstance(value, Factor) or (isinstance(value, tuple) and any(isinstance(item, str) for item in value))


def single(value: Value, what: str) -> float:
    if not isinstance(value, tuple) or len(value) != 1 or isinstance(value[0], str) or not np.isfinite(value[0]):
        raise PyglmmError(f"{what} must be a single number.")
    return float(value[0])


def whole(value: Value, what: str, least: int = 1, most: int = MOST_DEGREES) -> int:
    number = single(value, what)
    if number not in range(least, most + 1):
        raise PyglmmError(f"{what} must be a whole number from {least} to {most}.")
    return int(number)


def string(value: Value, what: str) -> str:
    if not isinstance(value, tuple) or len(value) != 1 or not isinstance(value[0], str):
        raise PyglmmError(f"{what} must be one string in quotes.")
    return value[0]


def constants(*items: Value) -> Constant:
    if not all(isinstance(item, tuple) for item in items):
        raise PyglmmError("Numbers or strings in quotes are needed here, not columns.")
    return tuple(element for item in items if isinstance(item, tuple) for element in item)


def finite(value: Value, what: str) -> np.ndarray:
    """Read a few finite numbers that are not a column, such as knots."""
    if not isinstance(value, tuple) or not 0 < len(value) <= MOST_DEGREES or not np.isfinite(numeric(value)).all():
        raise PyglmmError(f"{what} must be from 1 to {MOST_DEGREES} finite numbers, as in c(1, 2).")
    return numeric(value)


def column(value: Value) -> np.ndarray:
    """Read an argument that must be one column of numbers."""
    values = numeric(value)
    if isinstance(value, tuple) or values.shape[1] != 1:
        raise PyglmmError("The first argument must be one column of the data.")
    return values[:, 0]


def present(values: np.ndarray) -> np.ndarray:
    """Give the values that are not missing, for a function that learns from them."""
    values = values[~np.isnan(values)]
    if not len(values) or np.isinf(values).any():
        raise PyglmmError("The values are all missing, or some are infinite. Correct them.")
    return values
