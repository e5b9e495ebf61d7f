"""How a shard's state lies in rows."""
