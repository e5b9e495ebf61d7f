"""A shard's reports as the messages that others read."""

import uuid
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
from msgspec.structs import asdict, replace

from streams.engine.reports import ComparisonReport, Crossing, Reports, StatusReport, Trace
from streams.model import codec
from streams.model.messages import SCHEMA, Comparison, Decision, Figures, Reject, Status
from streams.model.time import Time, as_time, zoneless_times
from streams.output.figures import FigureTable, by_trace, figure_table, figures
from streams.output.wording import stop_reason

_DECISION_IDS = uuid.UUID("8f0c5c56-6f0b-4c7e-9d3a-5b1f0a7e2c41")


class Messages(NamedTuple):
    """Values that share a topic, which is NAME.`kind`, a key and headers. A value of None deletes its key."""

    kind: str
    key: bytes | None
    values: Iterable[bytes | None]
    """Estimates can be gone through only once."""
    headers: Sequence[tuple[str, bytes]] = ()


def render(reports: Reports, name: str, shard: int) -> Iterator[Messages]:
    """Intervals have a fixed cost, so those of the whole commit are worked out in one go."""
    traces = [*(each.trace for each in reports.decisions), *_traces_of(reports.statuses), *reports.estimates]
    table, single = figure_table(traces), len(traces) - len(reports.estimates)
    found = table.part(slice(single)).each()
    for crossing in reports.decisions:
        decision = _decision(crossing, next(found), name)
        yield Messages("decisions", decision.experiment.encode(), [codec.encode(decision)], _headers(decision, name))
    yield from _estimates(reports.estimates, table.part(slice(single, None)))
    for report in reports.statuses:
        yield Messages("status", report.run.experiment.encode(), [codec.encode(_status(report, found, shard))])
    for experiment in reports.forgotten:
        yield Messages("status", experiment.encode(), [None])
    if reports.rejects:
        yield Messages("rejects", None, [codec.encode(Reject(**each._asdict())) for each in reports.rejects])
    if reports.heartbeat:
        yield Messages("heartbeats", str(shard).encode(), [codec.encode(reports.heartbeat)])


def decisions(crossings: Sequence[Crossing], name: str) -> list[Decision]:
    found = figures([each.trace for each in crossings])
    return [_decision(crossing, own, name) for crossing, (own,) in zip(crossings, found, strict=True)]


def statuses(reports: Sequence[StatusReport], shard: int | None) -> list[Status]:
    found = (own for (own,) in figures(_traces_of(reports)))
    return [_status(report, found, shard) for report in reports]


def decision_id(name: str, experiment: str, run: int, arm: str, follows_shadow: bool = False) -> str:
    parts = [name, experiment, run, arm, "acts"] if follows_shadow else [name, experiment, run, arm]
    return str(uuid.uuid5(_DECISION_IDS, codec.encode(parts).decode()))


def _decision(crossing: Crossing, own: Figures, name: str) -> Decision:
    trace = crossing.trace
    experiment, run, settings = trace.run
    ratio = trace.readings["ratio"].item()
    decision = Decision(
        **asdict(own),
        id=decision_id(name, experiment, run, settings.arms[trace.arm], crossing.follows_shadow),
        experiment=experiment,
        run=run,
        arm=settings.arms[trace.arm],
        metric=settings.metric_name(trace.metric),
        time=Time(trace.readings["time"].item()),
        shadow=settings.shadow,
        settings=settings,
        reason="",
        share=None if settings.baseline else ratio / (1 + ratio),
        since=as_time(crossing.since),
        onset=crossing.onset,
        segment=crossing.segment,
        suspects=list(crossing.suspects),
    )
    return replace(decision, reason=stop_reason(decision))


def _headers(decision: Decision, name: str) -> list[tuple[str, bytes]]:
    """CloudEvents' binary mode."""
    headers = {
        "ce_specversion": "1.0",
        "ce_id": decision.id,
        "ce_source": f"/armwatch/{name}",
        "ce_type": "armwatch.decision.stop",
        "ce_time": str(decision.time),
        "content-type": "application/json",
    }
    return [(key, value.encode()) for key, value in headers.items()]


def _estimates(traces: Sequence[Trace], table: FigureTable) -> Iterator[Messages]:
    """There may be one for every event, so each `Estimate` is spliced as it is sent, from parts encoded in bulk."""
    if not traces:
        return
    times = zoneless_times(np.concatenate([trace.readings["time"] for trace in traces]))
    log_e = codec.encode(table.log_e)[1:-1].split(b",")
    p_value = codec.encode(table.p_value)[1:-1].split(b",")
    tails = {code: b"," + codec.encode(table.shared[code])[1:] for code in set(table.codes)}
    columns = times, log_e, p_value, list(map(tails.__getitem__, table.codes))
    for trace, *own in zip(traces, *(by_trace(traces, column) for column in columns), strict=True):
        yield Messages("estimates", trace.run.experiment.encode(), _spliced(_head(trace), *own))


def _spliced(head: bytes, *columns: list[bytes]) -> Iterator[bytes]:
    for time, log_e, p_value, tail in zip(*columns, strict=True):
        yield b"".join((head, time, b'Z","log_e":', log_e, b',"p_value":', p_value, tail))


def _head(trace: Trace) -> bytes:
    experiment, run, settings = trace.run
    names = {"experiment": experiment, "run": run, "arm": settings.arms[trace.arm]}
    return codec.encode({"schema": SCHEMA, **names, "metric": settings.metric_name(trace.metric)})[:-1] + b',"time":"'


def _traces_of(reports: Sequence[StatusReport]) -> list[Trace]:
    return [comparison.trace for report in reports for comparison in report.comparisons]


def _status(report: StatusReport, found: Iterator[Figures], shard: int | None) -> Status:
    return replace(
        report.status, shard=shard, comparisons=[_comparison(each, next(found)) for each in report.comparisons]
    )


def _comparison(report: ComparisonReport, own: Figures) -> Comparison:
    trace, settings = report.trace, report.trace.run.settings
    return Comparison(
        **asdict(own),
        arm=settings.arms[trace.arm],
        metric=settings.metric_name(trace.metric),
        state=report.state,
        time=Time(trace.readings["time"].item()) if any(own.counts.values()) else None,
        cleared=report.cleared,
    )
