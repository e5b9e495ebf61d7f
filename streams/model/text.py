"""Names come from events, so they may hold anything."""


def printable(text: str) -> str:
    """With escapes in place of control characters, so that it cannot steer a terminal or forge a log line."""
    return text if text.isprintable() else "".join(c if c.isprintable() else ascii(c)[1:-1] for c in text)
