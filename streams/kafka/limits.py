"""How many event topics and partitions a worker follows.

Each has a place in every cut and in each shard's head, and those must fit a record.
"""

MOST_TOPICS = 500
MOST_PARTITIONS = 5000


def excess(partitions: list[int]) -> str | None:
    """What is wrong, if event topics with these numbers of partitions are too much."""
    if len(partitions) <= MOST_TOPICS and sum(partitions) <= MOST_PARTITIONS:
        return None
    return (
        f"the event topics ({len(partitions):,}) have {sum(partitions):,} partitions, and the limit is "
        f"{MOST_PARTITIONS:,} in {MOST_TOPICS} topics: copy the events into a smaller topic, or share the topics "
        "among several names"
    )
