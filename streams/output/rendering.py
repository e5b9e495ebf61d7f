"""A shard's reports as the JSON messages that others read. An unbounded end is written as null."""

import uuid
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import orjson

from streams.engine.reports import Reports, Status, Trace
from streams.model import codec
from streams.model.messages import SCHEMA
from streams.model.time import format_time, zoneless_times
from streams.output.figures import Json, by_trace, distinct_figures, figures

_DECISION_IDS = uuid.UUID("8f0c5c56-6f0b-4c7e-9d3a-5b1f0a7e2c41")


class Messages(NamedTuple):
    """Values that share a topic, which is NAME.`kind`, a key and headers."""

    kind: str
    key: bytes | None
    values: list[bytes]
    headers: Sequence[tuple[str, bytes]] = ()


def render(reports: Reports, name: str, shard: int) -> Iterator[Messages]:
    for decision in decisions(reports.decisions, name):
        headers = {
            "ce_specversion": "1.0",
            "ce_id": decision["id"],
            "ce_source": f"/armwatch/{name}",
            "ce_type": "armwatch.decision.stop",
            "ce_time": decision["time"],
            "content-type": "application/json",
        }
        encoded = [(key, value.encode()) for key, value in headers.items()]
        yield Messages("decisions", decision["experiment"].encode(), [orjson.dumps(decision)], encoded)
    yield from _estimates(reports.estimates)
    for status in statuses(reports.statuses, shard):
        yield Messages("status", status["experiment"].encode(), [orjson.dumps(status)])
    if reports.rejects:
        yield Messages(
            "rejects", None, [orjson.dumps({"schema": SCHEMA, **each._asdict()}) for each in reports.rejects]
        )
    if reports.heartbeat:
        yield Messages("heartbeats", str(shard).encode(), [codec.encode(reports.heartbeat)])


def decision_id(name: str, experiment: str, run: int, arm: str) -> str:
    return str(uuid.uuid5(_DECISION_IDS, orjson.dumps([name, experiment, run, arm]).decode()))


def decisions(traces: Sequence[Trace], name: str) -> Iterator[Json]:
    for trace, (own,) in zip(traces, figures(traces), strict=True):
        experiment, run, settings = trace.run
        yield {
            "schema": SCHEMA,
            "id": decision_id(name, experiment, run, settings.arms[trace.arm]),
            "decision": "stop",
            "experiment": experiment,
            "run": run,
            "shadow": settings.shadow,
            **_names(trace),
            "time": format_time(trace.readings["time"].item()),
            **own,
            "settings": codec.to_plain(settings),
            "reason": _stop_reason(trace, own),
        }


def _estimates(traces: Sequence[Trace]) -> Iterator[Messages]:
    """There may be one for every event, so each is spliced from a head, its time and a tail."""
    if not traces:
        return
    distinct, codes = distinct_figures(traces)
    tails = [b'Z",' + orjson.dumps(each)[1:] for each in distinct]
    times = zoneless_times(np.concatenate([trace.readings["time"] for trace in traces]))
    for trace, own_times, own in zip(traces, by_trace(traces, times), by_trace(traces, codes.tolist()), strict=True):
        names = {"schema": SCHEMA, "experiment": trace.run.experiment, "run": trace.run.number, **_names(trace)}
        head = orjson.dumps(names)[:-1] + b',"time":"'
        values = [head + time + tails[code] for time, code in zip(own_times, own, strict=True)]
        yield Messages("estimates", trace.run.experiment.encode(), values)


def statuses(reports: Sequence[Status], shard: int | None) -> Iterator[Json]:
    all_figures = figures([comparison.trace for status in reports for comparison in status.comparisons])
    for status in reports:
        experiment, run, settings = status.run
        comparisons = []
        for comparison in status.comparisons:
            state = "stopped" if comparison.stopped else "held" if comparison.held else "watching"
            time, control, treatment, *_ = comparison.trace.readings.item()
            last = {"time": format_time(time) if control or treatment else None, **next(all_figures)[0]}
            comparisons.append({**_names(comparison.trace), "state": state, **last})
        yield {
            "schema": SCHEMA,
            "experiment": experiment,
            "run": run,
            "declared": status.declared,
            "shadow": settings.shadow,
            "state": status.state,
            "reason": status.reason,
            "warnings": list(_warnings(status)),
            "as_of": format_time(status.as_of),
            "ignored": {"duplicate": 0, "repeat": 0, **status.ignored},
            "late": status.late,
            "unknown_arms": status.unknown_arms,
            "exposures": dict(zip(settings.arms, status.exposures, strict=False)),
            "stops": [{"arm": settings.arms[arm], "shadow": shadow} for arm, shadow in status.stops.items()],
            "shard": shard,
            "settings": codec.to_plain(settings),
            "comparisons": comparisons,
        }


def _names(trace: Trace) -> Json:
    return {"arm": trace.run.settings.arms[trace.arm], "metric": trace.run.settings.metric_name(trace.metric)}


def _stop_reason(trace: Trace, own: Json) -> str:
    settings, counts = trace.run.settings, own["counts"]
    what = f"{settings.metric_name(trace.metric) or 'adverse'} events"
    found = f"Arm '{settings.arms[trace.arm]}' of '{trace.run.experiment}' had {counts['treatment']} {what}"
    if settings.baseline:
        against = f"where the ceiling of {settings.baseline} allows {own['expected']:.1f}"
    else:
        phase = trace.readings["phase"].item()
        weights = settings.weights_in(phase)
        split = f"{weights[0]:g}:{weights[trace.arm]:g} ({settings.control}:{settings.arms[trace.arm]})"
        assumed = f"a ramp that is now at {split}" if phase else f"a traffic split of {split}"
        against = f"against {counts['control']} in '{settings.control}', assuming {assumed}"
    margin = f" and a margin of {settings.margin * 100:g}%" if settings.margin else ""
    return f"{found} {against}, which is more than chance explains at alpha {own['alpha']:.3g}{margin}."


def _warnings(status: Status) -> Iterator[str]:
    settings = status.run.settings
    if status.without_unit:
        yield (
            f"{status.without_unit} events had no unit, so a crash loop could count many times and cause a false "
            'stop: send `unit`, or set count = "events" if events are independent'
        )
    for arm, count in status.unknown_arms.items():
        yield f"{count} events were rejected for the unknown arm '{arm}'; the arms are {', '.join(settings.arms)}"
    if status.split_mismatch:
        seen = ", ".join(f"{arm} {count}" for arm, count in zip(settings.arms, status.exposures, strict=True))
        yield f"split mismatch: exposures ({seen}) do not match the declared weights"
    if status.reason and status.state == "stopped":
        yield f"the stop of another arm is withheld: {status.reason}"
    for index, shadow in status.stops.items():
        if shadow and not settings.shadow:
            yield f"arm '{settings.arms[index]}' was stopped while in shadow, so nothing acted on that decision"
