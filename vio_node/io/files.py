"""Reading text as people really save it, and writing files so that none is ever half there."""

from __future__ import annotations

import codecs
import gzip
import io
import os
import shutil
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import BinaryIO

from vio_node.errors import InputError

_GZIP = b"\x1f\x8b"
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"), (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"), (codecs.BOM_UTF16_BE, "utf-16"),
)  # fmt: skip


@contextmanager
def blaming(path: Path) -> Iterator[None]:
    """Turn the operating system's complaint into an error that names the file."""
    try:
        yield
    except OSError as error:
        raise InputError(f"{path}: {error.strerror or error}") from error


def read_bytes(path: Path, max_bytes: int) -> bytes:
    """The content of a regular file, or InputError if it is larger than `max_bytes`."""
    with blaming(path):
        size = path.stat().st_size
        if not path.is_file():
            raise InputError(f"{path}: is not a regular file")
        if size > max_bytes:
            raise InputError(f"{path}: {size / 2**20:.1f} MiB is over the limit of {max_bytes / 2**20:g} MiB")
        return path.read_bytes()


def read_text(path: Path, max_bytes: int) -> str:
    """A text file in any Unicode encoding, unzipped and with Unix line ends.

    Only numbers and keys matter, so bytes of an unknown code page are let through.
    """
    data = read_bytes(path, max_bytes)
    if data.startswith(_GZIP):
        data = _unzipped(path, data, max_bytes)
    encoding = next((name for mark, name in _MARKS if data.startswith(mark)), "utf-8-sig")
    if encoding == "utf-8-sig" and 0 in data[:2]:
        encoding = "utf-16-be" if data[0] == 0 else "utf-16-le"
    text = data.decode(encoding, "replace").replace("\r\n", "\n").replace("\r", "\n")
    return text.replace("\u00a0", " ").replace("\u2212", "-").rstrip("\x1a")


def _unzipped(path: Path, data: bytes, max_bytes: int) -> bytes:
    try:
        data = gzip.GzipFile(fileobj=io.BytesIO(data)).read(max_bytes + 1)
    except (OSError, EOFError, zlib.error) as error:
        raise InputError(f"{path}: is a broken gzip file: {error}") from error
    if len(data) > max_bytes:
        raise InputError(f"{path}: unpacks to over the limit of {max_bytes / 2**20:g} MiB")
    return data


def make_folder(path: Path) -> None:
    """Make a folder and its parents if need be, and check that it can be written to."""
    with blaming(path):
        path.mkdir(parents=True, exist_ok=True)
    if not os.access(path, os.W_OK):
        raise InputError(f"{path}: cannot be written to")


def write_text(path: Path, text: str) -> None:
    """Write a UTF-8 file, whole or not at all."""
    with new_file(path) as file:
        file.write(text.encode("utf-8", "replace"))


@contextmanager
def new_file(path: Path) -> Iterator[BinaryIO]:
    """A file to write to. It replaces `path` only when the block succeeds."""
    partial = path.with_name(f".{path.name}.{os.getpid()}.partial")
    try:
        with blaming(path):
            with partial.open("wb") as file:
                yield file
                file.flush()
                os.fsync(file.fileno())
            partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)


@contextmanager
def new_folder(path: Path) -> Iterator[Path]:
    """A path of the same name at which to create a folder. It moves to `path` only when the block succeeds."""
    if path.exists() and (not path.is_dir() or any(path.iterdir())):
        raise InputError(f"{path}: exists already; choose a new name")
    path = path.resolve()
    staging = path.with_name(f".{path.name}.{os.getpid()}.partial")
    make_folder(staging)
    try:
        with blaming(path):
            yield staging / path.name
            (staging / path.name).replace(path)
    finally:
        shutil.rmtree(staging, ignore_errors=True)
