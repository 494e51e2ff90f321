"""Open a text file in the encoding that it was saved in."""

import codecs
import gzip
import io
import re
from collections.abc import Iterator
from pathlib import Path
from typing import IO

from manyarms.estimation.errors import InputError

MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
SIGNATURES = {
    b"PK\x03\x04": "a zip archive or an .xlsx workbook",
    b"\xd0\xcf\x11\xe0": "an .xls workbook",
    b"PAR1\x15": "a .parquet file",
}
FOREIGN = {
    (b"X\n\0\0\0", b"RDX2\n", b"RDX3\n"): "an R data file",
    (b"%PDF-",): "a PDF",
    (b"ARROW1", b"FEA1"): "an Arrow or Feather file",
    (b"SQLite format 3",): "a SQLite database, which a source with url_env can query",
    (b"\0\1\0\0Standard ",): "an Access database",
    (b"\x89HDF",): "an HDF5 file",
    (b"Obj\x01",): "an Avro file",
    (b"ORC\n", b"ORC\0"): "an ORC file",
    (b"\x80\x02", b"\x80\x03", b"\x80\x04\x95", b"\x80\x05\x95"): "a Python pickle",
    (b"MATLAB 5", b"MATLAB 7"): "a MATLAB file",
    (b"\xfd7zXZ", b"BZh9", b"\x28\xb5\x2f\xfd", b"7z\xbc\xaf"): "compressed, and not with gzip",
    (b"<?xml", b"<html", b"<!DOCTYPE", b"<!doctype"): "XML or a web page",
}
UTF8_LETTER = re.compile(rb"[\xc2-\xc5][\x80-\xbf]|\xe2\x80[\x80-\xbf]|\xef\xbb\xbf")
OTHER_ALPHABET = re.compile(rb"[\x80-\xff]{4}|[\x81\x8d\x8f\x90\x9d]")
BLOCK = 1 << 22


def is_gzipped(path: Path) -> bool:
    with path.open("rb") as file:
        return file.read(2) == b"\x1f\x8b"


def open_text(path: Path, encoding: str) -> IO[str]:
    return io.TextIOWrapper(_open_bytes(path), encoding=encoding, newline="")


def find_encoding(path: Path, given: str | None) -> str:
    """The encoding in which the whole file is sound text."""
    head = next(blocks(path), b"")[:2000]
    for signature, kind in SIGNATURES.items():
        if head.startswith(signature):
            raise InputError(f"{path.name} is {kind}, not text. Unpack it or correct its suffix.")
    for signatures, kind in FOREIGN.items():
        if head.startswith(signatures):
            raise InputError(f"{path.name} is {kind}. Save its table as CSV or Parquet.")
    encoding = _codec(given) if given else _unicode_encoding(head)
    line = _first_bad_line(path, encoding)
    if line and not given and encoding == "utf-8-sig" and _could_be_western(path):
        encoding = "cp1252"
        line = _first_bad_line(path, encoding)
    if line:
        name = encoding.removesuffix("-sig")
        raise InputError(
            f"{path.name}, line {line}: a NUL, or a byte that is not {name} text. Save the "
            "file as UTF-8, or set encoding if all of it is in another, such as cp1250."
        )
    return encoding


def _open_bytes(path: Path) -> IO[bytes]:
    return io.BufferedReader(gzip.GzipFile(path)) if is_gzipped(path) else path.open("rb")


def blocks(path: Path) -> Iterator[bytes]:
    with _open_bytes(path) as file:
        while block := file.read(BLOCK):
            yield block


def _codec(name: str) -> str:
    try:
        "a".encode(name)
    except LookupError:
        raise InputError(f'"{name}" is not an encoding. Try utf-8 or cp1252.') from None
    return "utf-8-sig" if codecs.lookup(name).name == "utf-8" else name


def _unicode_encoding(head: bytes) -> str:
    for mark, encoding in MARKS.items():
        if head.startswith(mark):
            return encoding
    for start, encoding in enumerate(("utf-16-be", "utf-16-le")):
        if head[start::2].count(0) > len(head) / 4 and not head[1 - start :: 2].count(0):
            return encoding
    return "utf-8-sig"


def _first_bad_line(path: Path, encoding: str) -> int | None:
    """The first line that cannot be decoded or that holds a NUL, which no text file does."""
    if encoding == "utf-8-sig" and _is_utf8(path):  # the usual case, and many times quicker
        return None
    decoder, line = codecs.getincrementaldecoder(encoding)("replace_with_nul"), 1
    for block in blocks(path):
        text, nul, _ = decoder.decode(block).partition("\0")
        line += text.count("\n") or text.count("\r")
        if nul:
            return line
    return line if decoder.decode(b"", final=True) else None


def _is_utf8(path: Path) -> bool:
    decoder = codecs.getincrementaldecoder("utf-8")("replace_with_nul")
    for block in blocks(path):
        is_plain = block.isascii() and not decoder.getstate()[0]
        if b"\0" in block or (not is_plain and "\0" in decoder.decode(block)):
            return False
    return not decoder.decode(b"", final=True)


def _could_be_western(path: Path) -> bool:
    """Not if it is partly UTF-8, or has whole words outside ASCII as Cyrillic or Greek do."""
    return not any(
        UTF8_LETTER.search(block) or OTHER_ALPHABET.search(block) for block in blocks(path)
    )


codecs.register_error("replace_with_nul", lambda error: ("\0", getattr(error, "end", 0)))
