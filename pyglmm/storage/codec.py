"""Nested values as JSON and one run of bytes. Only the kinds here and in `records` can be written or read."""

import datetime
import decimal
import hashlib
import json
import zlib
from collections.abc import Iterable, Mapping
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from pyglmm.formula.syntax import Node
from pyglmm.io.ids import Numeral, holds_numerals
from pyglmm.model.model import Entry
from pyglmm.storage.records import NAMES, RECORDS, UnknownContent, fields_of, restore

_PLAIN_ARRAYS = "biufMm"
_WRITTEN_OUT = {datetime.date: "date", datetime.time: "time of day", decimal.Decimal: "decimal"}
_LARGE = 64  # equal arrays and lists of names with at least this many elements are read back as one object


def encode(content: Any) -> tuple[bytes, bytes]:
    """The manifest, which is JSON, and the payload, which has the bytes of its arrays."""
    encoder = _Encoder(sharing=True)
    root = encoder.encode(content)
    return json.dumps({"shared": encoder.shared, "content": root}).encode(), b"".join(encoder.parts)


def decode(manifest: bytes, payload: memoryview) -> Any:
    """Undo `encode`. It raises one of Python's own errors if the manifest is malformed."""
    parsed, decoder = json.loads(manifest), _Decoder(payload)
    if isinstance(parsed, list):  # format 1 shared nothing
        return decoder.decode(parsed)
    for item in parsed["shared"]:
        decoder.shared.append(decoder.decode(item))
    return decoder.decode(parsed["content"])


def digest(content: Any) -> str:
    """A hash that is the same for a value and for what it is read back as."""
    encoder = _Encoder(sharing=False)
    return checksum([json.dumps(encoder.encode(content)).encode(), *encoder.parts])


def checksum(parts: Iterable[Any]) -> str:
    total = hashlib.sha256()
    for part in parts:
        total.update(part)
    return total.hexdigest()


class _Encoder:
    """Anything but a JSON scalar becomes a list that begins with its kind.

    A model refers to one relationship, design or list of ids from several places. With `sharing`, such a value is
    written once, in `shared`, and elsewhere by its number. Records go by their identity, because two equal components
    are still two, and large data go by their content.

    Without `sharing` the result is only hashed. It then leaves out the types that format 1 did not keep, so that a call
    is still known by a checkpoint of that format.
    """

    def __init__(self, sharing: bool) -> None:
        self.sharing, self.size = sharing, 0
        self.parts: list[bytes] = []
        self.shared: list[Any] = []
        self._records: dict[int, tuple[Any, Any]] = {}  # each is kept alive, so that its id is not used again
        self._numbers: dict[str, int] = {}  # each shared value's number, by the hash of its JSON
        self._places: dict[str, tuple[int, int, bool]] = {}  # each array's place in the payload, by its hash

    def encode(self, value: Any) -> Any:
        if type(value) in NAMES:
            return self._record(value)
        item = self._plain(value)
        names = isinstance(value, list) and all(type(element) is str for element in value)
        large = (names or isinstance(value, np.ndarray | pd.Index)) and np.prod(_shape(value)) >= _LARGE
        if not (self.sharing and (large or sparse.issparse(value))):
            return item
        number = self._numbers.setdefault(checksum([json.dumps(item).encode()]), len(self.shared))
        if number == len(self.shared):
            self.shared.append(item)
        return ["shared", number]

    def _record(self, record: Any) -> Any:
        if id(record) not in self._records:
            # The tree of a long sum is too deep to recurse into, so its nodes are written from the leaves up.
            for part in reversed(list(record.walk())) if isinstance(record, Node) else [record]:
                if id(part) not in self._records:
                    item = [NAMES[type(part)], {name: self.encode(value) for name, value in fields_of(part).items()}]
                    self.shared.append(item)
                    self._records[id(part)] = part, ["shared", len(self.shared) - 1] if self.sharing else item
        return self._records[id(record)][1]

    def _plain(self, value: Any) -> Any:
        if value is None or value is pd.NA or value is pd.NaT:
            return None
        if self.sharing and (exact := self._exact(value)):
            return exact
        if isinstance(value, datetime.date | np.datetime64):
            return ["time", pd.Timestamp(value).isoformat()]
        if isinstance(value, datetime.timedelta | np.timedelta64):
            return ["duration", pd.Timedelta(value).isoformat()]
        if isinstance(value, np.generic | decimal.Decimal):
            value = value.item() if isinstance(value, np.generic) else float(value)
        if isinstance(value, str | bool | int | float):
            return value
        if isinstance(value, list | tuple | range):
            kind = "entry" if isinstance(value, Entry) else "tuple" if isinstance(value, tuple) else "list"
            return [kind, *(item if type(item) is str else self.encode(item) for item in value)]
        if isinstance(value, Mapping):
            return ["dict", *([self.encode(key), self.encode(item)] for key, item in value.items())]
        if sparse.issparse(value):
            rows = sparse.csr_array(value)  # SciPy sorts its arrays in place, so no other matrix may share them
            return ["sparse", *map(self._array, (rows.data, rows.indices, rows.indptr)), self.encode(rows.shape)]
        if type(value).__module__.startswith("pyglmm."):  # as text it would be saved, and could never be read back
            raise TypeError(f"{type(value).__name__} is not among the classes of storage/records.py")
        return self._labelled(value) or (self._array(value) if isinstance(value, np.ndarray) else str(value))

    def _exact(self, value: Any) -> list[Any] | None:
        """Write a value that may be a label exactly, since it would be another label as a time, a float or text."""
        if type(value) in _WRITTEN_OUT:
            return [_WRITTEN_OUT[type(value)], str(value)]
        if isinstance(value, pd.Period):
            return ["period", value.ordinal, value.freqstr]
        if isinstance(value, pd.Interval):
            return ["interval", self.encode(value.left), self.encode(value.right), value.closed]
        return None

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
        if not isinstance(value, pd.Index):
            return None
        index = ["index", self._column(value), self.encode(value.name)]
        regular = self.sharing and isinstance(value, pd.DatetimeIndex | pd.TimedeltaIndex) and value.freq is not None
        return ["regular", index, value.freqstr] if regular else index

    def _column(self, values: pd.Series | pd.Index) -> Any:
        if isinstance(values.dtype, pd.CategoricalDtype):
            codes, dtype = pd.Categorical(values).codes, values.dtype
            return ["categories", self._array(codes), self.encode(dtype.categories), bool(dtype.ordered)]
        if isinstance(values.dtype, np.dtype) and values.dtype.kind in _PLAIN_ARRAYS:
            return self._array(values.to_numpy())
        cells = values.to_numpy(object)
        if len(cells) and all(isinstance(cell, np.ndarray) and cell.shape == cells[0].shape for cell in cells):
            return ["rows", self._array(np.stack(cells))]
        if self.sharing and holds_numerals(values):
            return ["numerals", self._array(cells)]
        if self.sharing and isinstance(values.dtype, pd.DatetimeTZDtype):
            zone = str(values.dtype.tz) if _is_named(values.dtype) else "UTC"
            return ["zoned", self._array(pd.DatetimeIndex(values).tz_convert(None).to_numpy()), zone]
        if self.sharing and isinstance(values.dtype, pd.api.extensions.ExtensionDtype) and _is_named(values.dtype):
            return ["typed", self._array(cells), str(values.dtype)]
        return self._array(cells)

    def _array(self, array: np.ndarray) -> list[Any]:
        if array.dtype.kind not in _PLAIN_ARRAYS:
            return ["objects", array.shape, *(item if type(item) is str else self.encode(item) for item in array.flat)]
        content = array.tobytes()
        if (key := checksum([content])) not in self._places:
            if packed := len(zlib.compress(content[-65536:], 1)) < 0.5 * len(content[-65536:]):
                content = zlib.compress(content, 1)
            self.parts.append(content)
            self._places[key] = self.size, self.size + len(content), packed
            self.size += len(content)
        return ["array", array.dtype.str, array.shape, *self._places[key]]


def _is_named(dtype: Any) -> bool:
    """Whether pandas knows a type by the name that it prints."""
    try:
        return bool(pd.api.types.pandas_dtype(str(dtype)) == dtype)
    except (TypeError, NotImplementedError):
        return False


def _shape(value: Any) -> tuple[int, ...]:
    return (len(value),) if isinstance(value, list) else value.shape


class _Decoder:
    def __init__(self, payload: memoryview) -> None:
        self.payload = payload
        self.shared: list[Any] = []

    def decode(self, item: Any) -> Any:
        if not isinstance(item, list):
            return item
        kind, *rest = item
        if kind == "shared":
            return self.shared[rest[0]]
        if kind == "array":
            return _array(self.payload, *rest)
        if kind == "dict":
            return {self.decode(key): self.decode(value) for key, value in rest}
        if kind == "objects":
            return np.fromiter(map(self.decode, rest[1:]), object, len(rest) - 1).reshape(rest[0])
        if kind in RECORDS:
            return restore(kind, {name: self.decode(value) for name, value in rest[0].items()})
        if kind not in _BUILDERS:
            raise UnknownContent(kind)
        return _BUILDERS[kind](*map(self.decode, rest))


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


def _categories(codes: np.ndarray, categories: pd.Index, ordered: bool) -> pd.Categorical:
    """Format 1 wrote dates as times. They are told from true times by being objects, and get their labels back."""
    if categories.dtype == object and all(isinstance(time, pd.Timestamp) and time.tz is None for time in categories):
        categories = categories.map(lambda time: time.date() if time == time.normalize() else time)
    return pd.Categorical.from_codes(codes, categories, ordered)


def _typed(cells: np.ndarray, name: str) -> Any:
    """Restore a column's type. If this version of pandas lacks it, the values stay objects, which serve as well."""
    with suppress(TypeError, ValueError, NotImplementedError):
        if isinstance(dtype := pd.api.types.pandas_dtype(name), pd.api.extensions.ExtensionDtype):
            return pd.array(cells, dtype)
    return cells


def _regular(index: Any, frequency: str) -> pd.Index:
    """Restore an index's frequency if it fits the times. Its name gives no calendar of holidays, so it may not."""
    with suppress(ValueError):
        index.freq = frequency
    return index


_BUILDERS: dict[str, Any] = {
    "list": lambda *items: list(items),
    "tuple": lambda *items: items,
    "entry": Entry,
    "time": pd.Timestamp,
    "duration": pd.Timedelta,
    "date": datetime.date.fromisoformat,
    "time of day": datetime.time.fromisoformat,
    "decimal": decimal.Decimal,
    "period": lambda ordinal, frequency: pd.Period(ordinal=ordinal, freq=frequency),
    "interval": pd.Interval,
    "numerals": lambda cells: np.array([Numeral(cell) if isinstance(cell, str) else cell for cell in cells], object),
    "zoned": lambda times, zone: pd.DatetimeIndex(times, tz="UTC").tz_convert(zone).array,
    "typed": _typed,
    "regular": _regular,
    "sparse": _sparse,
    "rows": lambda matrix: np.fromiter(matrix, object, len(matrix)),
    "frame": _frame,
    "series": lambda values, index, name: pd.Series(values, index, values.dtype, name),
    "range": lambda start, stop, step, name: pd.RangeIndex(start, stop, step, name=name),
    "levels": lambda *levels: pd.MultiIndex.from_arrays(levels),
    "index": lambda values, name: pd.Index(values, values.dtype, name=name, tupleize_cols=False),
    "categories": _categories,
}
