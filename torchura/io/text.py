"""Text files in whichever encoding they were saved."""

import codecs
from pathlib import Path

from torchura._core.errors import TorchuraError
from torchura._core.files import existing

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
# What word processors and spreadsheets put in place of plain characters.
_LOOKALIKES = str.maketrans(
    dict.fromkeys("\u00a0\u2009\u202f\u3000", " ")
    | {"\u2212": "-"}
    | {chr(0xFEE0 + code): chr(code) for code in range(0x21, 0x7F)}  # full-width ASCII
    | dict.fromkeys("\ufeff\u200b")
)


def read_text(path: Path, most_bytes: int) -> str:
    """The text, with \\n for every line ending."""
    size = existing(path).stat().st_size
    if size > most_bytes:
        raise TorchuraError(f"{path} has {size:,} bytes, more than the limit of {most_bytes:,}")
    raw = path.read_bytes()
    encoding = next((name for mark, name in _MARKS if raw.startswith(mark)), None)
    if encoding is None and raw.count(0) > len(raw) / 4:
        encoding = "utf-16-be" if raw[::2].count(0) > raw[1::2].count(0) else "utf-16-le"
    try:
        text = raw.decode(encoding or "utf-8")
    except UnicodeDecodeError:
        if encoding is not None:
            raise TorchuraError(f"{path} is truncated, or not the {encoding} text that it seems") from None
        # Numbers and keys are ASCII, which all legacy code pages share. Only labels can come out differently.
        text = raw.decode("cp1252", errors="replace")
    if "\0" in text:
        raise TorchuraError(f"{path} is not a text file")
    return text.translate(_LOOKALIKES).rstrip("\x1a").replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
