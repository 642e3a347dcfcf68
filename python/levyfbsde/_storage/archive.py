"""The file that holds a solution: an .npz of a JSON description and a record of numbers, with no pickle."""

import contextlib
import errno
import io
import json
import os
import secrets
import stat
import zipfile
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .. import _core
from .._support.arguments import Floats
from .._support.config import __version__

# Of files and pickles alike. A change to a description or to the core's record needs a new version, and the
# old reader must stay.
VERSION = 5
_FORMAT = "levyfbsde.Solution"

# What a file may inflate to. Graphs shrink about 10 times, and numbers hardly at all.
_ALWAYS_ALLOWED = 64 * 2**20
_MOST_INFLATION = 50
_MEMORY_PER_BYTE = 3  # at the least, while a member is read and converted


def file_name(path: Any) -> str:
    if not isinstance(path, str | bytes | os.PathLike):
        raise TypeError(f"path must be a str or a PathLike, such as 'solution.npz', got {path!r}")
    if not (name := os.fsdecode(path)):
        raise ValueError(f"path must name a file, such as 'solution.npz', got {path!r}")
    return name


def write(name: str, description: dict[str, Any], record: Floats) -> None:
    members: dict[str, Any] = {
        "format": _FORMAT,
        "format_version": VERSION,
        "written_by": f"levyfbsde {__version__}",
        "description": json.dumps(description, allow_nan=False, separators=(",", ":")).encode(),
        "record": record.astype("<f8"),
    }
    content = io.BytesIO()
    np.savez_compressed(content, **members)
    if _inflates_too_far(zipfile.ZipFile(content), content.getbuffer().nbytes):
        np.savez(content := io.BytesIO(), **members)
    try:
        _replace(name, content.getvalue())
    except OSError as error:
        message = f"{error.strerror}, so the solution was not saved and any earlier file is unchanged"
        raise OSError(error.errno, message, name) from None


def _inflated(archive: zipfile.ZipFile) -> int:
    return sum(member.file_size for member in archive.infolist())


def _inflates_too_far(archive: zipfile.ZipFile, size: int) -> bool:
    return _inflated(archive) > max(_ALWAYS_ALLOWED, _MOST_INFLATION * size)


def _replace(name: str, content: bytes) -> None:
    """Whatever fails, the file holds either all of the old content or all of the new."""
    mode = os.stat(name).st_mode if os.path.exists(name) else None
    if name.endswith(os.sep) or (mode is not None and not stat.S_ISREG(mode)):
        with open(name, "wb") as device:  # a pipe or a device must stay what it is, and a folder is refused
            device.write(content)
        return
    if mode is not None and not os.access(name, os.W_OK):
        raise OSError(errno.EACCES, os.strerror(errno.EACCES))
    target = os.path.realpath(name)  # so that a link stays a link
    temporary = os.path.join(os.path.dirname(target), f".levyfbsde-{secrets.token_hex(8)}.tmp")
    try:
        with open(temporary, "xb") as file:
            if mode is not None:
                with contextlib.suppress(OSError):  # some file systems have no modes
                    os.chmod(temporary, stat.S_IMODE(mode))
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
        os.replace(temporary, target)
    except BaseException:
        with contextlib.suppress(OSError):
            os.unlink(temporary)
        raise


def damaged(name: str, reason: object) -> ValueError:
    return ValueError(f"{name!r} is cut short or damaged ({reason}): restore it from a copy, or solve again")


class _Refusal(ValueError):
    """The file is whole, but not one that this release reads."""


def read(name: str) -> tuple[Any, Floats]:
    """The description and the record, neither of which has been checked for sense."""
    foreign = _Refusal(f"{name!r} is not a saved solution: load takes the .npz file that Solution.save wrote")
    with open(name, "rb") as file:
        if not b"PK\x03\x04".startswith(file.read(4)):
            raise ValueError(*foreign.args)
        try:
            with zipfile.ZipFile(file) as archive:
                if "format.npy" not in archive.namelist():
                    raise foreign
                if _inflates_too_far(archive, size := os.fstat(file.fileno()).st_size):
                    raise _Refusal(
                        f"{name!r} has {size:,} bytes that would inflate to {_inflated(archive):,}, which no "
                        "saved solution does: load takes the .npz file that Solution.save wrote"
                    )
                _core.require_memory(_MEMORY_PER_BYTE * _inflated(archive), f"loading {name!r}", "free some")
                if str(_member(archive, "format")) != _FORMAT:
                    raise foreign
                _require_version(name, _member(archive, "format_version").item())
                record = _member(archive, "record")
                if record.dtype != "<f8" or record.ndim != 1:
                    raise ValueError(f"its record holds {record.dtype} in shape {record.shape}")
                return json.loads(_member(archive, "description").item()), record
        except MemoryError:
            raise
        except _Refusal as error:
            raise ValueError(*error.args) from None
        except Exception as error:  # zipfile, zlib, NumPy and json raise a dozen kinds between them
            raise damaged(name, error) from error


def _member(archive: zipfile.ZipFile, key: str) -> NDArray[Any]:
    member = archive.getinfo(f"{key}.npy")
    if member.compress_type not in (
        zipfile.ZIP_STORED,
        zipfile.ZIP_DEFLATED,
    ):  # the others inflate without bound
        raise ValueError(f"its {key} is compressed by method {member.compress_type}")
    with archive.open(member) as file:
        content = file.read(member.file_size)  # no more than it declares, and whole, for its checksum
    try:
        return np.lib.format.read_array(io.BytesIO(content), allow_pickle=False)
    except MemoryError:
        raise ValueError(f"its {key} declares more numbers than it holds") from None


def _require_version(name: str, version: Any) -> None:
    if type(version) is not int or version < 1:
        raise ValueError(f"its format version is {version!r}")
    if version > VERSION:
        raise _Refusal(
            f"{name!r} has format version {version}, which is newer than the version {VERSION} that "
            f"levyfbsde {__version__} reads: upgrade levyfbsde"
        )
