from msgspec import Struct

from streams.model.settings import Settings


class Policy(Struct, frozen=True):
    """How a shard treats what no definition covers."""

    definitions_topic: str
    defaults: Settings
    watch_undeclared: bool
    most_undeclared: int
    estimates: str | None = None
    """If given, "all" or "none", in place of each run's own setting."""
    shard: int = 0
