"""The file: ArviZ's groups `posterior` and `sample_stats`, and a group `pyglmm` with all that is needed to go on."""

import os
import secrets
import shutil
import stat
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from pyglmm.errors import PyglmmError, listing
from pyglmm.io.text import FilePath, is_path
from pyglmm.results.tables import DIMENSIONS
from pyglmm.storage.codec import checksum, decode, encode
from pyglmm.storage.records import UnknownContent
from pyglmm.version import __version__

FORMAT = 2
# The groups of a saved fit, and all that each may hold.
_CONTENTS = {
    "posterior": {"chain", "draw", *DIMENSIONS, *DIMENSIONS.values()},
    "sample_stats": {"chain", "draw", "Deviance", "diverging"},
    "pyglmm": {"manifest", "manifest_byte", "payload", "payload_byte"},
}

# Each variable's draws, and unless it is one number, the name and the labels of its last dimension.
Variable = tuple[np.ndarray, str | None, list[Any]]
Groups = Mapping[str, Mapping[str, Variable]]


class File(NamedTuple):
    """What was read from a saved fit."""

    format: int
    draws: dict[str, np.ndarray]  # by variable
    labels: dict[str, list[Any]]  # of the last dimension of each variable of the posterior, as `legible` left them
    content: Any


def check_target(path: FilePath) -> Path:
    """Check, before anything is written, that the folder takes a file and that nothing but a fit would be replaced.

    A symbolic link is followed, so it is the file at its end that is checked and returned.
    """
    if not is_path(path):
        raise PyglmmError(f"The path of a file is needed, not {type(path).__name__}.")
    try:
        target = Path(path).expanduser().resolve()
        obstacle = _obstacle(target) if os.path.lexists(target) else None
        if not obstacle:
            _beside(target).unlink()
            return target
    except (OSError, RuntimeError, ValueError) as error:
        reason = getattr(error, "strerror", None) or error
        raise PyglmmError(f"Cannot write {str(path)!r}: {reason}. Choose another path.") from None
    raise PyglmmError(f"{str(path)!r} exists and {obstacle}, so it was left alone. Choose another name.")


def _obstacle(target: Path) -> str | None:
    """Say why something that exists must not be replaced. An empty file may be, as `tempfile` makes those."""
    import h5py

    if not target.is_file():
        return "is not an ordinary file"
    if not target.stat().st_mode & stat.S_IWUSR:  # renaming a draft would get round this protection
        return "is read-only"
    if not target.stat().st_size:
        return None
    with target.open("rb") as stream:  # given the path, HDF5 would fail on a file that another program has locked
        try:
            with h5py.File(stream, "r") as file:
                if "pyglmm_format" not in file.attrs or "pyglmm" not in file:
                    return "is not a saved fit"
                added = [name for name in file if name not in _CONTENTS] or [
                    f"{group}/{name}" for group in file for name in file[group] if name not in _CONTENTS[group]
                ]
        except Exception:  # HDF5 has many errors for a file that is damaged, or of another kind
            return "is not a saved fit"
    return f"holds {listing(added)} beside a saved fit" if added else None


def _beside(target: Path) -> Path:
    draft = target.with_name(f".{target.name[:100]}.{secrets.token_hex(4)}.part")
    draft.touch(exist_ok=False)
    return draft


def write(path: FilePath, groups: Groups, content: Any) -> None:
    """Write a saved fit. The file is replaced in one step, so it is always whole."""
    import h5netcdf

    target, arrays = check_target(path), dict(zip(("manifest", "payload"), encode(content), strict=True))
    draws = [np.ascontiguousarray(groups[group][name][0]) for group in sorted(groups) for name in sorted(groups[group])]
    draft = _beside(target)
    try:
        with suppress(OSError):  # a fit holds its data, so an earlier file that is private stays so
            shutil.copymode(target, draft)
        with h5netcdf.File(draft, "w") as file:
            file.attrs["pyglmm_format"], file.attrs["pyglmm_version"] = FORMAT, __version__
            file.attrs["pyglmm_checksum"] = checksum([*arrays.values(), *draws])
            for name, variables in groups.items():
                _write_draws(file.create_group(name), variables)
            group = file.create_group("pyglmm")
            for name, values in arrays.items():
                group.dimensions[f"{name}_byte"] = len(values)
                group.create_variable(name, (f"{name}_byte",), data=np.frombuffer(values, np.uint8))
        with draft.open("rb+") as written:
            os.fsync(written.fileno())
        draft.replace(target)
    except (OSError, RuntimeError) as error:
        raise PyglmmError(f"Cannot write {str(path)!r}: {error}. Any earlier file is as it was.") from None
    finally:
        with suppress(OSError):
            draft.unlink()


def _write_draws(group: Any, variables: Mapping[str, Variable]) -> None:
    import h5py

    group.attrs["inference_library"] = "pyglmm"
    for name, (values, dimension, labels) in variables.items():
        axes = {"chain": np.arange(values.shape[0]), "draw": np.arange(values.shape[1])}
        if dimension:
            axes[dimension] = np.array(legible(labels), h5py.string_dtype() if isinstance(labels[0], str) else None)
        for axis in (axis for axis in axes if axis not in group.dimensions):
            group.dimensions[axis] = len(axes[axis])
            group.create_variable(axis, (axis,), axes[axis].dtype, data=axes[axis])
        if values.dtype == bool:  # netCDF has no such type, and this is how xarray writes one
            group.create_variable(name, tuple(axes), data=values.astype(np.int8)).attrs["dtype"] = "bool"
        else:
            group.create_variable(name, tuple(axes), data=values)


def legible(labels: list[Any]) -> list[Any]:
    """Labels as HDF5 can hold them, which is as valid UTF-8 with no zero byte."""
    return [
        label.replace("\0", "␀").encode(errors="backslashreplace").decode() if isinstance(label, str) else label
        for label in labels
    ]


def read(path: FilePath) -> File:
    import h5py

    where = repr(str(path))
    try:
        Path(path).expanduser().open("rb").close()
    except (OSError, TypeError, ValueError) as error:
        raise PyglmmError(f"Cannot read {where}: {getattr(error, 'strerror', error)}. Check the path.") from None
    try:
        with h5py.File(Path(path).expanduser(), "r") as file:
            version, release = _format(file.attrs, where), file.attrs.get("pyglmm_version")
            manifest, payload = (file["pyglmm"][name][:] for name in ("manifest", "payload"))
            groups = [file[name] for name in ("posterior", "sample_stats") if name in file]
            draws = {name: group[name][:] for group in groups for name in sorted(group) if group[name].ndim > 1}
            if checksum([manifest, payload, *draws.values()]) != file.attrs["pyglmm_checksum"]:
                raise ValueError("its checksum is wrong")
            labels = {name: _labels(file["posterior"][name]) for name in draws if draws[name].ndim == 3}
        return File(version, draws, labels, decode(manifest.tobytes(), memoryview(payload)))
    except UnknownContent as unknown:
        raise PyglmmError(
            f"{where} is from pyglmm {release}, and holds {str(unknown)!r}, which this version lacks. Upgrade pyglmm."
        ) from None
    except PyglmmError:
        raise
    except Exception as error:  # HDF5, JSON and zlib each have their own
        raise PyglmmError(
            f"{where} is damaged, or is not a saved fit ({error}). Restore it from a copy, or fit again."
        ) from None


def _labels(variable: Any) -> list[Any]:
    return [label.decode() if isinstance(label, bytes) else label for label in variable.dims[2][0][:].tolist()]


def _format(attributes: Any, where: str) -> int:
    if "pyglmm_format" not in attributes:
        raise PyglmmError(f"{where} is a netCDF file, but not one that Fit.save wrote. Open it with ArviZ or xarray.")
    if (version := int(np.ravel(attributes["pyglmm_format"])[0])) > FORMAT:
        raise PyglmmError(
            f"{where} has format {version}, from pyglmm {attributes.get('pyglmm_version')}, and this version reads "
            f"formats up to {FORMAT}. Upgrade pyglmm."
        )
    return version
