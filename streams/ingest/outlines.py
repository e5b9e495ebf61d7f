"""Types that make a JSON decoder build only the parts of a document that a mapping reads, which halves its work."""

from collections import defaultdict
from collections.abc import Collection
from typing import Any

import msgspec

from streams.ingest.syntax import Path

_DEEPEST = 8


class Outline(msgspec.Struct, gc=False):
    """An object with only some of its keys. No expression ever has one as its result."""

    def get(self, key: str) -> object:
        """As JMESPath asks of a dict."""
        return getattr(self, attribute_for(key), None)


def attribute_for(key: str) -> str:
    """A key may be any text, and an attribute may not."""
    return f"key_{key.encode(errors='replace').hex()}"


def outline_of(paths: Collection[Path]) -> Any:
    """The type of a value of which only these paths are read."""
    below: dict[str, list[Path]] = defaultdict(list)
    for path in paths:
        if not path or not path[0].isprintable() or {'"', "\\"} & set(path[0]):  # msgspec takes no such key
            return Any
        below[path[0]].append(path[1:_DEEPEST])
    fields = [
        (attribute_for(key), outline_of(own), msgspec.field(default=None, name=key)) for key, own in below.items()
    ]
    return msgspec.defstruct("Outline", fields, bases=(Outline,)) | list[Any] | str | int | float | bool | None
