"""The analysis of what the event topics hold now. It writes nothing to Kafka."""

import logging
from collections.abc import Callable

from msgspec.structs import replace

from streams import wallclock
from streams.config.file import Config
from streams.experiments.catalog import read_definitions
from streams.ingest.mapping import parse_records
from streams.ingest.routing import whole_envelope
from streams.kafka.cluster import Cluster
from streams.kafka.reading import read_ranges
from streams.kafka.topics import require
from streams.kafka.watermarks import WatermarkReader
from streams.model.definitions import Definition
from streams.model.records import Source
from streams.model.time import format_time
from streams.offline.analysis import Analysis, Result, definitions_in

log = logging.getLogger(__name__)


def replay(
    cluster: Cluster, config: Config, on_progress: Callable[[float], None], *, keep_traces: bool = False
) -> Result:
    """An experiment in the config is analysed as the config says, and any other as it is stored."""
    now = wallclock.now()
    require(cluster, config.event_topics)
    definitions = {name: _as_open(stored) for name, stored in read_definitions(cluster).items()}
    definitions |= {definition.experiment: definition for definition in definitions_in(config, now)}
    analysis = Analysis(config, definitions.values(), keep_traces=keep_traces)

    topics = WatermarkReader(cluster, config.event_topics).read()
    ranges: dict[Source, tuple[int, int]] = {}
    for topic, marks in topics.items():
        ranges |= {(topic, index): ends for index, ends in enumerate(zip(marks.lows, marks.highs, strict=True))}
        if marks.whole_since is not None:
            since = format_time(marks.whole_since)
            log.warning("Retention has trimmed %s, so records older than %s are ignored as before_start", topic, since)
    read, covered, total = 0, 0, sum(high - low for low, high in ranges.values())
    for records in read_ranges(cluster, ranges):
        analysis.add(whole_envelope(records, parse_records(records, config.sources_of(records.topic))))
        read, covered = read + len(records.offsets), covered + records.end - records.start
        on_progress(covered / total)
    return analysis.finish(topics, read, now)


def _as_open(stored: Definition) -> Definition:
    """An experiment that was ended is analysed up to that moment."""
    if not stored.ended:
        return stored
    until = min(stored.written_at, stored.settings.until or stored.written_at)
    return replace(stored, ended=False, settings=replace(stored.settings, until=until))
