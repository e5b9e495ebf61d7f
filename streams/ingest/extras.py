"""Fields of the user's own, such as a platform or a country, by which events are broken down."""

from collections.abc import Sequence
from contextlib import suppress
from typing import Any

import msgspec

from streams.ingest.expressions import Expression
from streams.ingest.labels import name_text
from streams.model import limits


class Extra:
    """`name` is a key, just as records spell it, or else an expression."""

    def __init__(self, name: str) -> None:
        self.name = name
        self.expressions = [Expression(msgspec.json.encode(name).decode())]
        with suppress(ValueError):
            self.expressions.append(Expression(name))
        self.paths = [path for expression in self.expressions for path in expression.paths]

    def read(self, *candidates: Sequence[Any]) -> list[Any]:
        """For each row, its value in the first of these lists of documents that has one."""
        found: list[Any] = [None] * len(candidates[0])
        for documents in candidates:
            for expression in self.expressions:
                if None in found:
                    found = first_given(found, expression(documents))
        return found


def first_given(firsts: Sequence[Any], others: Sequence[Any]) -> list[Any]:
    return [other if first is None else first for first, other in zip(firsts, others, strict=True)]


def as_segments(values: Sequence[Any]) -> list[str | None]:
    """One text for a value, whether it came from JSON or from CSV."""
    return [None if value is None else _text(value).strip()[: limits.NAME_BYTES] or None for value in values]


def _text(value: object) -> str:
    text = value if isinstance(value, str) else name_text("", value)
    return text if isinstance(text, str) else msgspec.json.encode(value).decode()
