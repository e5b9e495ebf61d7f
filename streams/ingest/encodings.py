"""Text in the encodings that people save it in: UTF-8, UTF-16, UTF-32 and Windows-1252."""

import codecs

from streams.errors import InputError

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8-sig",
}


def _stray_byte(error: UnicodeError) -> tuple[str, int]:
    assert isinstance(error, UnicodeDecodeError)
    return error.object[error.start : error.end].decode("cp1252", errors="replace"), error.end


WINDOWS_FALLBACK = "armwatch.cp1252"
"""An error handler that reads what is not UTF-8 as Windows-1252, so that one pass serves for both."""
codecs.register_error(WINDOWS_FALLBACK, _stray_byte)


def detect_encoding(head: bytes) -> str:
    for mark, encoding in _MARKS.items():
        if head.startswith(mark):
            return encoding
    # With no mark, UTF-16 shows as a zero beside each ASCII letter.
    sample = head[:64]
    for encoding, high_bytes in ("utf-16-le", sample[1::2]), ("utf-16-be", sample[::2]):
        if high_bytes.count(0) > len(sample) * 0.4:
            return encoding
    return "utf-8"


def error_handler(encoding: str) -> str:
    return WINDOWS_FALLBACK if encoding.startswith("utf-8") else "strict"


def decode_text(data: bytes) -> str:
    encoding = detect_encoding(data)
    try:
        return data.decode(encoding, error_handler(encoding))
    except UnicodeDecodeError:
        raise InputError(f"it starts as {encoding} text, but is damaged or cut short") from None
