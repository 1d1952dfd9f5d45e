"""Output that survives any code page. On Windows, redirected output is in one that lacks most symbols."""

import codecs
import io
import sys
import unicodedata

_HANDLER = "torchura.spell_out"
_SPELLINGS = {
    **dict.fromkeys("─━−–—╸╺", "-"),
    **{"±": "+/-", "×": "x", "÷": "/", "·": "*", "≤": "<=", "≥": ">=", "≈": "~", "‖": "||", "→": "->", "µ": "u"},
}


def accept_any_encoding() -> None:
    """Make standard output and error spell out what they cannot encode."""
    codecs.register_error(_HANDLER, _spell_out)
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors=_HANDLER)


def _spell_out(error: UnicodeError) -> tuple[str, int]:
    if not isinstance(error, UnicodeEncodeError):
        raise error
    return "".join(map(_in_ascii, error.object[error.start : error.end])), error.end


def _in_ascii(character: str) -> str:
    if character in _SPELLINGS:
        return _SPELLINGS[character]
    name = unicodedata.name(character, "")
    if name.startswith("GREEK"):
        return name.split()[-1].lower()
    unaccented = unicodedata.normalize("NFKD", character).encode("ascii", "ignore")
    return (unaccented or character.encode("ascii", "backslashreplace")).decode()
