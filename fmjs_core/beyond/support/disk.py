"""Reading within limits, and writing so that a failure loses nothing."""

import io
import os
import shutil
import uuid
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from os import PathLike
from pathlib import Path

import numpy as np

from fmjs_core.arrays import Array
from fmjs_core.errors import PlantError

Location = str | PathLike[str]
MAX_UNPACKED = 500_000_000  # bytes that a compressed file may expand to


def as_path(path: Location) -> Path:
    if not isinstance(path, str | PathLike):
        raise PlantError(f"Expected the path of a file, found {repr(path)[:60]}.")
    return Path(path).expanduser()


def read(path: Path, limit: int) -> bytes:
    try:
        with path.open("rb") as file:
            data = file.read(limit + 1)
    except OSError as error:
        raise PlantError(f"The file cannot be read: {error.strerror}.") from None
    if len(data) > limit:
        raise PlantError(f"The file is larger than the limit of {limit // 10**6} MB.")
    if not data.strip():
        raise PlantError("The file is empty.")
    return data


def read_npz(data: bytes) -> dict[str, Array]:
    """The arrays of a .npz archive. Pickled objects are refused."""
    try:
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            if sum(member.file_size for member in archive.infolist()) > MAX_UNPACKED:
                raise PlantError(f"The file unpacks to more than the limit of {MAX_UNPACKED // 10**6} MB.")
            arrays = {}
            for member in archive.namelist():
                name = member.removesuffix(".npy")
                try:
                    arrays[name] = np.lib.format.read_array(archive.open(member), allow_pickle=False)
                except ValueError as error:
                    if "pickle" not in str(error):
                        raise
                    raise PlantError(f"{name} holds Python objects, which are never unpickled.") from None
            return arrays
    except PlantError:
        raise
    except Exception as error:  # zipfile, zlib and NumPy each have their own ways to fail on damaged data
        raise PlantError(f"The file is truncated, damaged or no .npz archive ({error}).") from None


def write(path: Location, content: str | bytes) -> None:
    """Write a whole file or leave the old one as it was."""
    path = as_path(path).resolve()
    draft = path.with_name(f".{uuid.uuid4().hex}.part")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        try:
            with draft.open("wb") as file:
                file.write(content.encode(errors="replace") if isinstance(content, str) else content)
                file.flush()
                os.fsync(file.fileno())
            os.replace(draft, path)
        finally:
            draft.unlink(missing_ok=True)
    except OSError as error:
        raise PlantError(f"{path} cannot be written: {error.strerror}.") from None


@contextmanager
def scratch_for(folder: Path) -> Iterator[Path]:
    """A folder for drafts that are to be renamed into this one, so on the same file system. It is removed afterwards.

    One from `tempfile` is for its owner alone. On Windows its files inherit that, and keep it wherever they are moved.
    """
    nearest = next(path for path in (folder, *folder.parents) if path.exists())
    try:
        (scratch := nearest / f".fmjs-{uuid.uuid4().hex[:8]}").mkdir()
    except OSError as error:
        raise PlantError(f"The folder {folder} cannot be written: {error.strerror}.") from None
    try:
        yield scratch
    finally:
        shutil.rmtree(scratch, ignore_errors=True)
