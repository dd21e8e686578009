"""The file of a checkpoint: an .npz that names its format and its version."""

import io
import math
import os
import uuid
import zipfile
import zlib
from pathlib import Path
from typing import Any

import numpy as np
from numpy.lib import format as npy

from jfde.support.machine import TooLargeError, check_memory

FORMAT, VERSION = "jfde checkpoint", 1
_MOST_COMPRESSION = 1100  # deflate cannot reach more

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


def read(path: str | os.PathLike, max_bytes: float) -> Arrays:
    """The arrays of a whole file, of a version that this release knows."""
    foreign = ValueError(f"{path} is not a jfde checkpoint. Pass a file from Checkpoint.save.")
    with Path(path).expanduser().open("rb") as stream:
        if not b"PK\x03\x04".startswith(stream.read(4)):
            raise foreign
        try:
            with zipfile.ZipFile(stream) as archive:
                names = [name.removesuffix(".npy") for name in archive.namelist()]
                is_ours = "format" in names and "version" in names
                stored = os.fstat(stream.fileno()).st_size
                _check_sizes(path, archive.infolist() if is_ours else [], stored, max_bytes)
                arrays = {name: _member(archive, name) for name in names if is_ours}
        except (zipfile.BadZipFile, zlib.error, EOFError, OSError, RuntimeError, KeyError):
            raise damaged(path, "it is cut short or corrupt") from None
        except TooLargeError:
            raise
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


def _check_sizes(path: Any, members: list[zipfile.ZipInfo], stored: int, max_bytes: float) -> None:
    """Before anything is unpacked. Rings of zeros pack well, so the limit cannot be tight."""
    unpacked = sum(member.file_size for member in members)
    if unpacked > _MOST_COMPRESSION * stored:
        raise zipfile.BadZipFile
    remedy = "It may be damaged. If it is a large batch, pass a larger max_bytes."
    check_memory(unpacked, max_bytes, f"The arrays in {path}", remedy)


def _member(archive: zipfile.ZipFile, name: str) -> np.ndarray:
    """Read whole first, which checks its CRC. NumPy would make room for any shape in its header."""
    with archive.open(f"{name}.npy") as packed:
        stream = io.BytesIO(packed.read(archive.getinfo(f"{name}.npy").file_size))
    is_first_version = npy.read_magic(stream) == (1, 0)
    header = npy.read_array_header_1_0 if is_first_version else npy.read_array_header_2_0
    shape, _, dtype = header(stream)
    if not dtype.hasobject and math.prod(shape) * dtype.itemsize != len(stream.read()):
        raise EOFError
    stream.seek(0)
    return npy.read_array(stream, allow_pickle=False)


def damaged(path: str | os.PathLike, reason: str) -> ValueError:
    return ValueError(f"{path} is a damaged checkpoint: {reason}. Use an earlier or a whole copy.")
