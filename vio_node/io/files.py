"""Reading text as people really save it, and writing files so that none is ever half there."""

from __future__ import annotations

import codecs
import glob
import gzip
import io
import os
import shutil
import zlib
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import BinaryIO

from vio_node.errors import InputError

MAX_LINE_LENGTH = 100_000
_PIECE_BYTES = 2**17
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
        _check_size(path, max_bytes)
        return path.read_bytes()


def read_text(path: Path, max_bytes: int) -> str:
    """A text file in any Unicode encoding, unzipped and with Unix line ends.

    Only numbers and keys matter, so bytes of an unknown code page are let through.
    """
    return "".join(_pieces(path, max_bytes))


def read_lines(path: Path, max_bytes: int) -> Iterator[tuple[int, str]]:
    """The number and the text of each line that is not empty, as `read_text` would give it, but with little memory."""
    number = 1
    rest = ""
    for piece in _pieces(path, max_bytes):
        whole, line_end, rest = (rest + piece).rpartition("\n")
        if len(rest) > MAX_LINE_LENGTH:
            raise InputError(f"{path}: has a line of over {MAX_LINE_LENGTH:,} characters")
        if whole.strip("\n"):
            yield from ((number + offset, line) for offset, line in enumerate(whole.split("\n")) if line)
        number += whole.count("\n") + len(line_end)
    if rest:
        yield number, rest


def _check_size(path: Path, max_bytes: int) -> None:
    size = path.stat().st_size
    if not path.is_file():
        raise InputError(f"{path}: is not a regular file")
    if size > max_bytes:
        raise InputError(f"{path}: {size / 2**20:.1f} MiB is over the limit of {max_bytes / 2**20:g} MiB")


def _pieces(path: Path, max_bytes: int) -> Iterator[str]:
    decoder = None
    for data in _unzipped(path, max_bytes):
        if decoder is None:
            decoder = io.IncrementalNewlineDecoder(codecs.getincrementaldecoder(_encoding(data))("replace"), True)
        text = decoder.decode(data, final=len(data) < _PIECE_BYTES)
        yield text.replace("\u00a0", " ").replace("\u2212", "-").rstrip("\x1a")


def _encoding(start: bytes) -> str:
    encoding = next((name for mark, name in _MARKS if start.startswith(mark)), "utf-8-sig")
    if encoding == "utf-8-sig" and 0 in start[:2]:
        return "utf-16-be" if start[0] == 0 else "utf-16-le"
    return encoding


def _unzipped(path: Path, max_bytes: int) -> Iterator[bytes]:
    """A file's content in pieces, of which only the last is short."""
    with blaming(path):
        _check_size(path, max_bytes)
        with path.open("rb") as file:
            source = gzip.GzipFile(fileobj=file) if file.peek(2).startswith(_GZIP) else file
            for _ in range(max_bytes // _PIECE_BYTES + 1):
                try:
                    data = source.read(_PIECE_BYTES)
                except (gzip.BadGzipFile, EOFError, zlib.error) as error:
                    raise InputError(f"{path}: is a broken gzip file: {error}") from error
                yield data
                if len(data) < _PIECE_BYTES:
                    return
    raise InputError(f"{path}: unpacks to over the limit of {max_bytes / 2**20:g} MiB")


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
            _remove_abandoned(path)
            with partial.open("wb") as file:
                yield file
                file.flush()
                os.fsync(file.fileno())
            partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)


def _remove_abandoned(path: Path) -> None:
    """Remove the partial files of writers that were killed."""
    for partial in path.parent.glob(f".{glob.escape(path.name)}.*.partial"):
        writer = partial.suffixes[-2][1:]
        try:
            os.kill(int(writer), 0)  # sends nothing, and fails if there is no such process
        except ProcessLookupError:
            with suppress(OSError):
                partial.unlink()
        except (PermissionError, ValueError, OverflowError):
            continue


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
