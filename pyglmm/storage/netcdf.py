"""The file: ArviZ's groups `posterior` and `sample_stats`, and a group `pyglmm` with all that is needed to go on."""

import hashlib
import json
import os
import secrets
from collections.abc import Iterable, Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from pyglmm.errors import PyglmmError
from pyglmm.io.text import FilePath, is_path
from pyglmm.storage.codec import Encoder, decode

FORMAT = 1
_HDF5 = b"\x89HDF\r\n\x1a\n"

# Each variable's draws, and unless it is one number, the name and the labels of its last dimension.
Variable = tuple[np.ndarray, str | None, list[Any]]
Groups = Mapping[str, Mapping[str, Variable]]


def digest(content: Any) -> str:
    encoder = Encoder()
    return _checksum([json.dumps(encoder.encode(content)).encode(), *encoder.parts])


def _checksum(parts: Iterable[Any]) -> str:
    total = hashlib.sha256()
    for part in parts:
        total.update(part)
    return total.hexdigest()


def check_target(path: FilePath) -> Path:
    """Before anything is written: the folder must take a file, and no other kind of file is replaced."""
    if not is_path(path):
        raise PyglmmError(f"The path of a file is needed, not {type(path).__name__}.")
    target = Path(path).expanduser().resolve()
    try:
        if target.exists() and target.stat().st_size:
            with target.open("rb") as file:
                if file.read(len(_HDF5)) != _HDF5:
                    raise PyglmmError(
                        f"{str(path)!r} exists and is not a saved fit, so it was left alone. Choose another name."
                    )
        _beside(target).unlink()
    except OSError as error:
        raise PyglmmError(f"Cannot write {str(path)!r}: {error.strerror}. Choose another path.") from None
    return target


def _beside(target: Path) -> Path:
    draft = target.with_name(f".{target.name[:100]}.{secrets.token_hex(4)}.part")
    draft.touch(exist_ok=False)
    return draft


def write(path: FilePath, groups: Groups, content: Any) -> None:
    """The file is replaced in one step, so it is always whole."""
    import h5netcdf

    from pyglmm import __version__

    target, encoder = check_target(path), Encoder()
    manifest = json.dumps(encoder.encode(content)).encode()
    arrays = {"manifest": manifest, "payload": b"".join(encoder.parts)}
    draws = [np.ascontiguousarray(groups[group][name][0]) for group in sorted(groups) for name in sorted(groups[group])]
    draft = _beside(target)
    try:
        with h5netcdf.File(draft, "w") as file:
            file.attrs["pyglmm_format"], file.attrs["pyglmm_version"] = FORMAT, __version__
            file.attrs["pyglmm_checksum"] = _checksum([*arrays.values(), *draws])
            for name, variables in groups.items():
                _write_draws(file.create_group(name), variables)
            own = file.create_group("pyglmm")
            for name, values in arrays.items():
                own.dimensions[f"{name}_byte"] = len(values)
                own.create_variable(name, (f"{name}_byte",), data=np.frombuffer(values, np.uint8))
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
            text = isinstance(labels[0], str)
            legible = [label.replace("\0", "␀").encode(errors="backslashreplace").decode() for label in labels if text]
            axes[dimension] = np.array(legible, h5py.string_dtype()) if text else np.array(labels)
        for axis in (axis for axis in axes if axis not in group.dimensions):
            group.dimensions[axis] = len(axes[axis])
            group.create_variable(axis, (axis,), axes[axis].dtype, data=axes[axis])
        group.create_variable(name, tuple(axes), data=values)


def read(path: FilePath) -> tuple[dict[str, np.ndarray], Any]:
    """The draws by variable, and the content."""
    import h5py

    where = repr(str(path))
    try:
        Path(path).expanduser().open("rb").close()
    except (OSError, TypeError, ValueError) as error:
        raise PyglmmError(f"Cannot read {where}: {getattr(error, 'strerror', error)}. Check the path.") from None
    try:
        with h5py.File(Path(path).expanduser(), "r") as file:
            _check_format(file.attrs, where)
            manifest, payload = (file["pyglmm"][name][:] for name in ("manifest", "payload"))
            groups = [file[name] for name in ("posterior", "sample_stats") if name in file]
            draws = {name: group[name][:] for group in groups for name in sorted(group) if group[name].ndim > 1}
            if _checksum([manifest, payload, *draws.values()]) != file.attrs["pyglmm_checksum"]:
                raise ValueError("its checksum is wrong")
        return draws, decode(json.loads(manifest.tobytes()), memoryview(payload))
    except PyglmmError:
        raise
    except Exception as error:  # HDF5, JSON and zlib each have their own
        raise PyglmmError(
            f"{where} is damaged, or is not a saved fit ({error}). Restore it from a copy, or fit again."
        ) from None


def _check_format(attributes: Any, where: str) -> None:
    if "pyglmm_format" not in attributes:
        raise PyglmmError(f"{where} is a netCDF file, but not one that Fit.save wrote. Open it with ArviZ or xarray.")
    if (version := int(np.ravel(attributes["pyglmm_format"])[0])) > FORMAT:
        raise PyglmmError(
            f"{where} has format {version}, from pyglmm {attributes.get('pyglmm_version')}, and this version reads "
            f"formats up to {FORMAT}. Upgrade pyglmm."
        )
