"""Reads and writes the definitions of experiments."""

import random
import time
from collections.abc import Callable
from contextlib import suppress

from streams.errors import Failure
from streams.experiments.life_cycle import Catalog, Change
from streams.experiments.view import StatusView
from streams.kafka.cluster import Cluster
from streams.kafka.reading import read_topics
from streams.kafka.writing import Interrupted, Transactions
from streams.model.definitions import BadDefinition, Definition, decode_definition, encode_definition

_ATTEMPTS = 10


def read_definitions(cluster: Cluster) -> dict[str, Definition]:
    values = (value for records in read_topics(cluster, [cluster.topic("experiments")]) for value in records.values)
    definitions = {}
    for value in values:
        with suppress(BadDefinition):
            definition = decode_definition(value)
            definitions[definition.experiment] = definition
    return definitions


def read_catalog(cluster: Cluster, now: int) -> Catalog:
    return Catalog(read_definitions(cluster), StatusView.read(cluster).statuses(now))


def declare(cluster: Cluster, catalog: Catalog, plan: Callable[[Catalog], list[Change]]) -> list[Change]:
    """Write what `plan` gives, all or nothing. Writers fence each other, so none can act on what another replaced."""
    changes = plan(catalog)
    for attempt in range(_ATTEMPTS):
        if all(change.verb == "unchanged" for change in changes):
            return changes
        try:
            writer = Transactions(cluster, "experiments")
            stored = read_definitions(cluster)
            if all(stored.get(change.definition.experiment) == change.definition for change in changes):
                return changes  # the last attempt did commit
            changes = plan(catalog._replace(definitions=stored))
            with writer.transaction() as produce:
                for verb, definition in changes:
                    if verb != "unchanged":
                        produce(cluster.topic("experiments"), encode_definition(definition), definition.experiment)
            return changes
        except Interrupted as error:
            cause = error
            time.sleep(random.uniform(0, 0.3 * (attempt + 1)))
    raise Failure(f"cannot write the definitions: {cause}")
