"""Decoding users' text files."""

import json
from pathlib import Path

from opcorr.errors import InputError

# Excel and older editors on Windows write a µ or an é as one byte, which UTF-8 leaves escaped.
# Libraries that guess the encoding can take sound UTF-8 for that code page, so none is used.
_PLAIN = {0xDC00 + byte: bytes([byte]).decode("cp1252", "replace") for byte in range(128, 256)}
_PLAIN |= dict.fromkeys(b"\x1a\0", "") | {0xFEFF: "", 0x200B: "", 0xA0: " ", 0x202F: " "}


def read_text(path: Path) -> str:
    """A file's text, without the no-break spaces and invisible marks that pasting brings."""
    try:
        raw = path.read_bytes()
        return raw.decode(json.detect_encoding(raw), "surrogateescape").translate(_PLAIN)
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}") from error
    except UnicodeError as error:
        raise InputError(f"{path} holds damaged text, or binary data") from error
