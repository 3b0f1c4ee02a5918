"""What every reader and writer shares: atomic writes, size limits, format versions and error messages."""

import codecs
import os
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from .checks import describe_size, require_memory
from .types import PathLike

_LIMIT_VARIABLE = "STATSTOCH_MAX_FILE_GIB"


class FileFormatError(ValueError):
    """A file cannot be read as what it should be. The message starts with its path.

    Examples:
        >>> np.save("members.npy", np.ones((5, 7)))
        >>> ss.load_ensemble("members.npy", n=40)
        Traceback (most recent call last):
        statstoch.base.disk.FileFormatError: members.npy: ... has shape (5, 7), which does not fit the 40 sites.
    """


def require_writable(path: PathLike, overwrite: bool) -> Path:
    """Long work calls this first, so that it is not done in vain."""
    path = Path(path)
    if path.is_dir():
        raise IsADirectoryError(f"{path} is a folder; give the name of a file.")
    if path.exists() and not overwrite:
        raise FileExistsError(f"{path} exists. Choose another name, or pass --overwrite (overwrite=True in Python).")
    path.parent.mkdir(parents=True, exist_ok=True)
    if not os.access(path.parent, os.W_OK):
        raise PermissionError(f"{path} cannot be written: its folder is read-only.")
    return path


def write_atomically(path: PathLike, content: bytes | memoryview, overwrite: bool = False) -> None:
    """After any failure, `path` holds either what it held before or all of `content`."""
    path = require_writable(path, overwrite)
    partial = path.with_name(f".{path.name}.{uuid.uuid4().hex[:8]}.partial")
    try:
        with partial.open("wb") as stream:
            stream.write(content)
            stream.flush()
            os.fsync(stream.fileno())
        os.replace(partial, require_writable(path, overwrite))
    except OSError as error:
        if error.errno is None:
            raise
        raise OSError(error.errno, f"Could not write {path}: {error.strerror}. Earlier files are intact.") from error
    finally:
        partial.unlink(missing_ok=True)


def require_size(path: Path, size: float) -> None:
    """Refuse a file whose contents would take `size` bytes of memory."""
    limit = float(os.environ.get(_LIMIT_VARIABLE, 4)) * 2**30
    if size > limit:
        raise FileFormatError(
            f"{path}: reading it would need {describe_size(size)}, past the limit of {describe_size(limit)}. "
            f"Set {_LIMIT_VARIABLE} to raise the limit."
        )
    require_memory(f"Reading {path}", size)


@contextmanager
def reading(path: PathLike, kind: str) -> Iterator[Path]:
    """Turn whatever a library raises on a damaged file into an error that names the file."""
    path = Path(path)
    if not path.is_file():
        raise FileNotFoundError(f"{path} is a folder, not a file." if path.is_dir() else f"{path} does not exist.")
    if path.stat().st_size == 0:
        raise FileFormatError(f"{path}: the file is empty.")
    try:
        yield path
    except (FileFormatError, MemoryError, PermissionError):
        raise
    except Exception as error:
        raise FileFormatError(
            f"{path}: not readable as {kind}; it may be truncated, damaged or of another kind ({error})."
        ) from error


def require_version(path: PathLike, found: int | str, newest: int) -> None:
    if int(found) > newest:
        raise FileFormatError(
            f"{path}: its format version is {found}, and this statstoch reads up to {newest}. Upgrade statstoch."
        )


def read_text(path: Path) -> str:
    # Parsed text takes several times the room of its bytes.
    require_size(path, 8 * path.stat().st_size)
    data = path.read_bytes()
    if data.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        text = data.decode("utf-32")
    elif data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        text = data.decode("utf-16")
    elif data[:2].count(0) == 1:
        text = data.decode("utf-16-be" if data[0] == 0 else "utf-16-le")
    else:
        try:
            text = data.decode("utf-8")
        except UnicodeDecodeError:
            # Digits and key names are the same in every legacy code page; only titles can differ.
            text = data.decode("cp1252", errors="replace")
    if "\0" in text:
        raise FileFormatError(f"{path}: this is binary data, not text. Give it the ending of its format.")
    # One character is found many times faster than two.
    if "\r" in text:
        text = text.replace("\r\n", "\n").replace("\r", "\n")
    return text.lstrip("\ufeff").rstrip("\x1a")
