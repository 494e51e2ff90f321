"""Give DuckDB a text file as it reads one: unpacked, in UTF-8, and with one kind of line ending."""

import codecs
import gzip
import io
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path
from uuid import uuid4

import numpy as np
from charset_normalizer import from_bytes

from manyarms.estimation.data.limits import LIMITS, check_expansion
from manyarms.estimation.errors import InputError, public

ENCODINGS = ["utf_8", "utf_16", "utf_16_le", "utf_16_be", "cp1252"]  # the likeliest first
BLOCK = LIMITS["bytes in a line"]
NOT_TEXT = (
    "{} cannot be read as text{}. If it is text, set encoding, such as cp1250. If it is in another "
    "format, correct its suffix, or save its table as CSV or Parquet."
)


@dataclass
class TextFile:
    """What one pass over a file's bytes finds."""

    path: Path
    lines: int = 0  # line feeds
    returns: int = 0  # carriage returns
    first_nul: int | None = None  # its line
    sample: bytes = b""  # the first block that is not plain ASCII
    tail: bytes = b""
    encoding: str = "utf_8"

    @property
    def is_ended(self) -> bool:
        """Whether its last line has an ending."""
        return self.tail.rstrip(b"\x1a").endswith(b"\n")

    @property
    def filled_lines(self) -> int:
        """The number of its last line that is not empty."""
        return self.lines + 1 - self.tail[len(self.tail.rstrip(b"\r\n")) :].count(b"\n")


@contextmanager
def plain_text(path: Path, encoding: str | None, scratch: Path) -> Iterator[TextFile]:
    """Yield the file itself if it will do, and otherwise a copy in the scratch space."""
    text, copy = _survey(path), scratch / f"{uuid4().hex}.txt"
    encoding = _codec(encoding) if encoding else _encoding_of(text)
    try:
        if encoding != "utf_8" or text.returns not in (0, text.lines) or _is_packed(path):
            _transcode(path, encoding, copy)
            text = _survey(copy)
        if text.first_nul is not None:
            raise InputError(
                NOT_TEXT, public(path.name), public(f": line {text.first_nul} has a NUL")
            )
        text.encoding = encoding
        yield text
    finally:
        copy.unlink(missing_ok=True)


@contextmanager
def unpacked(path: Path, scratch: Path) -> Iterator[Path]:
    """Yield the file itself, or a copy in the scratch space if it is compressed."""
    copy = scratch / f"{uuid4().hex}.txt"
    try:
        if _is_packed(path):
            with copy.open("wb") as file:
                file.writelines(_blocks(path))
        yield copy if copy.exists() else path
    finally:
        copy.unlink(missing_ok=True)


def _survey(path: Path) -> TextFile:
    text = TextFile(path)
    for block in _blocks(path):
        signs = np.frombuffer(block, np.uint8)
        feeds = int(np.count_nonzero(signs == ord("\n")))
        returns = int(np.count_nonzero(signs == ord("\r"))) if b"\r" in block else 0
        if len(block) == BLOCK and not feeds and not returns:
            raise InputError(
                "{}, line {}: it passes the limit of {:,} bytes in a line.",
                public(path.name),
                text.lines + 1,
                BLOCK,
            )
        if text.first_nul is None and (nul := block.find(b"\0")) >= 0:
            text.first_nul = text.lines + 1 + block.count(b"\n", 0, nul)
        if not text.sample and (text.first_nul or not block.isascii()):
            text.sample = block
        text.lines, text.returns = text.lines + feeds, text.returns + returns
        text.tail = (text.tail + block[-100_000:])[-100_000:]
    return text


def _encoding_of(text: TextFile) -> str:
    sample = text.sample
    if len(sample) == BLOCK and not text.first_nul:  # a letter may be cut at either end
        sample = sample[sample.find(b"\n") + 1 : sample.rfind(b"\n")]
    fitting = [
        name
        for match in from_bytes(sample, cp_isolation=ENCODINGS)
        for name in match.could_be_from_charset
    ]
    if not fitting:
        raise InputError(NOT_TEXT, public(text.path.name), "")
    return min(fitting, key=ENCODINGS.index)


def _codec(name: str) -> str:
    try:
        "a".encode(name)
    except LookupError:
        raise InputError('"{}" is not an encoding. Try utf-8 or cp1252.', name) from None
    return "utf_8" if codecs.lookup(name).name.startswith("utf-8") else name


def _transcode(path: Path, encoding: str, copy: Path) -> None:
    decoder, line = io.IncrementalNewlineDecoder(codecs.getincrementaldecoder(encoding)(), True), 1
    with copy.open("w", encoding="utf-8", newline="") as file:
        try:
            for block in _blocks(path):
                file.write(decoded := decoder.decode(block))
                line += decoded.count("\n")
            file.write(decoder.decode(b"", final=True))
        except UnicodeDecodeError as error:
            line += error.object.count(b"\n", 0, error.start)
            raise InputError(NOT_TEXT, public(path.name), public(f" at line {line}")) from None


def _is_packed(path: Path) -> bytes:
    with path.open("rb") as file:
        start = file.read(4)
    return next((mark for mark in (b"\x1f\x8b", b"PK\x03\x04") if start.startswith(mark)), b"")


def _blocks(path: Path) -> Iterator[bytes]:
    expanded = 0
    try:
        with ExitStack() as stack:
            file = stack.enter_context(_open(path, stack))
            while block := file.read(BLOCK):
                check_expansion(expanded := expanded + len(block), path)
                yield block
    except (EOFError, gzip.BadGzipFile, zipfile.BadZipFile, zlib.error, RuntimeError):
        raise InputError(
            "{} is cut short, damaged or encrypted. Copy it again.", public(path.name)
        ) from None


def _open(path: Path, stack: ExitStack) -> io.BufferedIOBase:
    if not (mark := _is_packed(path)):
        return path.open("rb")
    if not mark.startswith(b"PK"):
        return gzip.GzipFile(path)
    archive = stack.enter_context(zipfile.ZipFile(path))
    names = [x for x in archive.namelist() if not x.endswith("/") and not x.startswith("__MACOSX")]
    if len(names) != 1:
        raise InputError(
            "{} is a workbook, or an archive of several files. Unpack it or correct its suffix.",
            public(path.name),
        )
    return archive.open(names[0])  # type: ignore[return-value]
