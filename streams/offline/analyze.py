"""The analysis of a file."""

from collections.abc import Callable
from pathlib import Path

from streams import wallclock
from streams.config.file import Config
from streams.engine.log import Unusable, Watermarks
from streams.errors import InputError
from streams.ingest.files.events import BadRows, Layout, read_file
from streams.ingest.routing import whole_envelope
from streams.model.records import Records
from streams.offline.analysis import Analysis, Result, definitions_in
from streams.output.figures import Json

_FILE = "file"


def analyze(
    path: Path,
    layout: Layout,
    config: Config,
    bad: BadRows,
    on_progress: Callable[[float], None] = lambda _: None,
    *,
    keep_traces: bool = False,
) -> Result:
    now = wallclock.now()
    analysis = Analysis(config, definitions_in(config, now), keep_traces=keep_traces)
    lines: list[int] = []
    for chunk in read_file(path, layout, bad, on_progress):
        analysis.add(whole_envelope(Records(_FILE, 0, len(lines), len(lines) + len(chunk.lines)), chunk.parsed))
        lines += chunk.lines
    result = analysis.finish({_FILE: Watermarks("", [0], [len(lines)])}, len(lines), now)

    known = {cause.reason for cause in bad.counts}
    for reject in analysis.rejects:
        if reject.reason not in known:
            bad.add(Unusable(reject.reason, reject.detail), lines[reject.offset])
    if len({reject.offset for reject in analysis.rejects}) == len(lines) and not any(map(_has_events, result.statuses)):
        warnings = [warning for status in result.statuses for warning in status["warnings"]]
        raise InputError(f"{path}: it has no usable row: {'; '.join(warnings[:3])}. Declare the arms with --config")
    return result


def _has_events(status: Json) -> bool:
    return any(any(comparison["counts"].values()) for comparison in status["comparisons"])
