"""Nested values as JSON and one run of bytes. Only the kinds listed here can be written, or made by reading."""

import datetime
import decimal
import zlib
from collections.abc import Mapping
from dataclasses import fields
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from pyglmm.io.genotypes import Genotypes
from pyglmm.model import priors
from pyglmm.model.markers import BayesA, BayesB, BayesC, Ridge
from pyglmm.relatedness.forms import DenseRelationship, SparseRelationship
from pyglmm.sampling.run.chain import Snapshot
from pyglmm.sampling.run.job import Run
from pyglmm.sampling.run.settings import Settings

# These names, and those of the classes' fields, are part of the file format.
_RECORDS: dict[str, type] = {
    "BayesA": BayesA,
    "BayesB": BayesB,
    "BayesC": BayesC,
    "Ridge": Ridge,
    "Genotypes": Genotypes,
    "Relationship": SparseRelationship,
    "DenseRelationship": DenseRelationship,
    "InverseWishart": priors.InverseWishart,
    "Fixed": priors.Fixed,
    "HalfT": priors.HalfT,
    "Marginal": priors.Marginal,
    "Settings": Settings,
    "Progress": Snapshot,
    "Run": Run,
}
_NAMES = {kind: name for name, kind in _RECORDS.items()}
_PLAIN_ARRAYS = "biufMm"


class Encoder:
    """Anything but a JSON scalar becomes a list that begins with its kind."""

    def __init__(self) -> None:
        self.parts: list[bytes] = []
        self.size = 0

    def encode(self, value: Any) -> Any:
        if type(value) in _NAMES:
            return [
                _NAMES[type(value)],
                {field.name: self.encode(getattr(value, field.name)) for field in fields(value)},
            ]
        if value is None or value is pd.NA or value is pd.NaT:
            return None
        if isinstance(value, datetime.date | np.datetime64):
            return ["time", pd.Timestamp(value).isoformat()]
        if isinstance(value, datetime.timedelta | np.timedelta64):
            return ["duration", pd.Timedelta(value).isoformat()]
        if isinstance(value, np.generic | decimal.Decimal):
            value = value.item() if isinstance(value, np.generic) else float(value)
        if isinstance(value, str | bool | int | float):
            return value
        if isinstance(value, list | tuple | range):
            return ["tuple" if isinstance(value, tuple) else "list", *map(self.encode, value)]
        if isinstance(value, Mapping):
            return ["dict", *([self.encode(key), self.encode(item)] for key, item in value.items())]
        if sparse.issparse(value):
            rows = sparse.csr_array(value)
            return ["sparse", *map(self.encode, (rows.data, rows.indices, rows.indptr, rows.shape))]
        return self._labelled(value) or (self._array(value) if isinstance(value, np.ndarray) else str(value))

    def _labelled(self, value: Any) -> list[Any] | None:
        if isinstance(value, pd.DataFrame):
            columns = [self._column(column) for _, column in value.items()]
            return ["frame", self.encode(value.index), self.encode(value.columns), *columns]
        if isinstance(value, pd.Series):
            return ["series", self._column(value), self.encode(value.index), self.encode(value.name)]
        if isinstance(value, pd.RangeIndex):
            return ["range", value.start, value.stop, value.step, self.encode(value.name)]
        if isinstance(value, pd.MultiIndex):
            levels = [value.get_level_values(level) for level in range(value.nlevels)]
            return ["levels", *map(self.encode, levels)]
        return ["index", self._column(value), self.encode(value.name)] if isinstance(value, pd.Index) else None

    def _column(self, values: pd.Series | pd.Index) -> Any:
        if isinstance(values.dtype, pd.CategoricalDtype):
            codes, dtype = pd.Categorical(values).codes, values.dtype
            return ["categories", self._array(codes), self.encode(dtype.categories), bool(dtype.ordered)]
        if isinstance(values.dtype, np.dtype) and values.dtype.kind in _PLAIN_ARRAYS:
            return self._array(values.to_numpy())
        return self._array(values.to_numpy(object))

    def _array(self, array: np.ndarray) -> list[Any]:
        if array.dtype.kind not in _PLAIN_ARRAYS:
            return ["objects", array.shape, *(item if type(item) is str else self.encode(item) for item in array.flat)]
        content = array.tobytes()
        if packed := len(zlib.compress(content[-65536:], 1)) < 0.5 * len(content[-65536:]):
            content = zlib.compress(content, 1)
        self.parts.append(content)
        self.size += len(content)
        return ["array", array.dtype.str, array.shape, self.size - len(content), self.size, packed]


def decode(item: Any, payload: memoryview) -> Any:
    """Raises one of Python's own errors if the item is malformed."""
    if not isinstance(item, list):
        return item
    kind, *rest = item
    if kind == "array":
        return _array(payload, *rest)
    if kind == "dict":
        return {decode(key, payload): decode(value, payload) for key, value in rest}
    if kind in _RECORDS:
        return _RECORDS[kind](**{name: decode(value, payload) for name, value in rest[0].items()})
    if kind == "objects":
        return np.fromiter((decode(part, payload) for part in rest[1:]), object, len(rest) - 1).reshape(rest[0])
    return _BUILDERS[kind](*(decode(part, payload) for part in rest))


def _array(payload: memoryview, dtype: str, shape: list[int], start: int, stop: int, packed: bool) -> np.ndarray:
    if np.dtype(dtype).kind not in _PLAIN_ARRAYS:
        raise ValueError(f"an array of {dtype}")
    size = int(np.prod(shape)) * np.dtype(dtype).itemsize
    content = zlib.decompressobj().decompress(payload[start:stop], size + 1) if packed else payload[start:stop]
    return np.frombuffer(content, dtype).reshape(shape).copy()


def _sparse(data: np.ndarray, indices: np.ndarray, pointers: np.ndarray, shape: tuple[int, int]) -> sparse.csr_array:
    matrix = sparse.csr_array((data, indices, pointers), shape)
    matrix.check_format()
    return matrix


def _frame(index: pd.Index, names: pd.Index, *columns: Any) -> pd.DataFrame:
    numbered = {j: pd.Series(values, dtype=values.dtype) for j, values in enumerate(columns)}
    return pd.DataFrame(numbered, pd.RangeIndex(len(index))).set_axis(index).set_axis(names, axis=1)


_BUILDERS: dict[str, Any] = {
    "list": lambda *items: list(items),
    "tuple": lambda *items: items,
    "time": pd.Timestamp,
    "duration": pd.Timedelta,
    "sparse": _sparse,
    "frame": _frame,
    "series": lambda values, index, name: pd.Series(values, index, values.dtype, name),
    "range": lambda start, stop, step, name: pd.RangeIndex(start, stop, step, name=name),
    "levels": lambda *levels: pd.MultiIndex.from_arrays(levels),
    "index": lambda values, name: pd.Index(values, values.dtype, name=name, tupleize_cols=False),
    "categories": pd.Categorical.from_codes,
}
