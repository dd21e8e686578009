"""The file of a checkpoint: an .npz that names its format and its version."""

import io
import os
import uuid
import zipfile
import zlib
from pathlib import Path
from typing import Any

import numpy as np

FORMAT, VERSION = "jfde checkpoint", 1

Arrays = dict[str, Any]


def write(path: str | os.PathLike, arrays: Arrays) -> None:
    """Under another name first, since a rename either happens or does not."""
    target = Path(os.path.realpath(Path(path).expanduser()))
    if not target.parent.is_dir() or target.is_dir():
        raise FileNotFoundError(f"path must name a file in a folder that exists, not {path}.")
    draft = target.with_name(f".jfde-{uuid.uuid4().hex}.tmp")
    try:
        with draft.open("xb") as stream:
            np.savez_compressed(stream, format=FORMAT, version=VERSION, **arrays)
            stream.flush()
            os.fsync(stream.fileno())
        if target.exists():
            draft.chmod(target.stat().st_mode)
        draft.replace(target)
    finally:
        draft.unlink(missing_ok=True)


def read(path: str | os.PathLike) -> Arrays:
    """The arrays of a whole file, of a version that this release knows."""
    foreign = ValueError(f"{path} is not a jfde checkpoint. Pass a file from Checkpoint.save.")
    with Path(path).expanduser().open("rb") as stream:
        if not b"PK\x03\x04".startswith(stream.read(4)):
            raise foreign
        try:
            with zipfile.ZipFile(stream) as archive:
                names = [name.removesuffix(".npy") for name in archive.namelist()]
                is_ours = "format" in names and "version" in names
                arrays = {name: _member(archive, name) for name in names if is_ours}
        except (zipfile.BadZipFile, zlib.error, EOFError, OSError, RuntimeError, KeyError):
            raise damaged(path, "it is cut short or corrupt") from None
        except ValueError:  # it holds a pickle, or no array
            raise foreign from None
    if not arrays or str(arrays["format"]) != FORMAT:
        raise foreign
    if arrays["version"].shape or arrays["version"].dtype.kind not in "iu" or arrays["version"] < 1:
        raise damaged(path, "its version is no version number")
    if arrays["version"] > VERSION:
        raise ValueError(
            f"{path} has format version {arrays['version']}, from a newer jfde than this one, "
            f"which reads up to version {VERSION}. Upgrade jfde."
        )
    return arrays


def _member(archive: zipfile.ZipFile, name: str) -> np.ndarray:
    """Read whole first, which checks its CRC."""
    return np.lib.format.read_array(io.BytesIO(archive.read(f"{name}.npy")), allow_pickle=False)


def damaged(path: str | os.PathLike, reason: str) -> ValueError:
    return ValueError(f"{path} is a damaged checkpoint: {reason}. Use an earlier or a whole copy.")
