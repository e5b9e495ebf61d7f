"""Text from outside: how it is read from bytes, and how it is shown."""

from streams.errors import InputError

_ENCODINGS = ["ascii", "utf_8", "utf_16", "utf_16_le", "utf_16_be", "utf_32", "utf_32_le", "utf_32_be", "cp1252"]


def decode_text(data: bytes) -> str:
    return data.decode(encoding_of(data)).removeprefix("\ufeff")


def encoding_of(data: bytes) -> str:
    import charset_normalizer  # slow to import, and most commands read no file

    # Data is messier than the prose that the default threshold is set for.
    best = charset_normalizer.from_bytes(
        data, cp_isolation=_ENCODINGS, threshold=0.5, preemptive_behaviour=False
    ).best()
    if best is None:
        raise InputError("it is not text in UTF-8, UTF-16, UTF-32 or Windows-1252; save it as UTF-8")
    return best.encoding


def printable(text: str) -> str:
    """With escapes in place of control characters, so that it cannot steer a terminal or forge a log line."""
    return text if text.isprintable() else "".join(c if c.isprintable() else ascii(c)[1:-1] for c in text)
