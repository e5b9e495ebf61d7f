from __future__ import annotations

from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from streams.cli import options
from streams.errors import Failure, InputError

if TYPE_CHECKING:
    from streams.config.file import Config

_MOST_EXPERIMENTS = 30


@click.command("check")
@options.kafka
@options.topics
@click.option("--requirements", "only_requirements", is_flag=True, help="Print the topics and rights that are needed.")
@click.option("--sample", type=click.IntRange(1), default=10_000, show_default=True, help="Records to read per topic.")
@options.as_json
def command(
    config_file: Path | None,
    broker: str | None,
    name: str | None,
    topics: tuple[str, ...],
    only_requirements: bool,
    sample: int,
    as_json: bool,
) -> None:
    """Test the config, the connection and the actions; show how real events are read.

    It changes nothing.
    """
    from streams.cli.printing import print_json, say
    from streams.kafka.requirements import requirements

    config = options.load(config_file, broker, name, topics)
    report = requirements(config) if only_requirements else _inspect(config, sample)
    if as_json:
        print_json(report)
    else:
        say(*(_requirement_lines if only_requirements else _report_lines)(report))
    if report.get("problems"):
        raise Failure("; ".join(report["problems"]))


def _inspect(config: Config, size: int) -> dict[str, Any]:
    from streams.actions.base import ActionFailed, build_actions
    from streams.experiments.catalog import read_definitions
    from streams.kafka.topics import inspect_topics
    from streams.kafka.watermarks import WatermarkReader
    from streams.offline.sampling import Sample

    cluster = options.connect(config)
    present, problems = inspect_topics(cluster, config)
    declared = {
        name: each.settings for name, each in read_definitions(cluster).items() if not each.ended
    } | config.experiments
    samples = {
        topic: Sample.take(cluster, config, topic, marks, size).report(declared, config.defaults)
        for topic, marks in (WatermarkReader(cluster, present).read() if present else {}).items()
    }
    problems += [
        f"every sampled record of {topic} is rejected"
        for topic, found in samples.items()
        if found["rejected"] and not found["events"] and not found["skipped"]
    ]
    actions = {}
    for name, action in build_actions(config).items():
        try:
            action.check_secrets()
            actions[name] = action.check([settings for settings in declared.values() if name in settings.actions])
        except (ActionFailed, InputError) as error:
            problems.append(f"action {name}: {error}")
    where = {"broker": config.kafka.broker, "protocol": config.kafka.protocol}
    return where | {"topics": samples, "actions": actions, "problems": problems}


def _report_lines(report: dict[str, Any]) -> Iterator[str]:
    yield f"The config is valid, and Kafka at {report['broker']} answers over {report['protocol']}."
    yield from (f"Action {name}: {found}" for name, found in report["actions"].items())
    for topic, found in report["topics"].items():
        yield from ("", f"{topic}: the newest {found['records']} records hold {found['events']} events")
        yield from (f"  {count} skipped as {reason}" for reason, count in found["skipped"].items())
        yield from (f"  {each['count']} rejected as {each['reason']}: {each['detail']}" for each in found["rejected"])
        if not found["events"]:
            continue
        yield from ("  " + " ".join(f"{key}={value!r}" for key, value in each.items()) for each in found["examples"])
        yield f"  {found['without_id']:.1%} have no id, and {found['without_unit']:.1%} have no unit"
        disorder = found["out_of_order_s"]
        yield f"  99.9% are at most {disorder['p99.9']:.1f} s out of order, and the worst {disorder['most']:.1f} s"
        yield f'  suggested: lateness = "{found["suggested_lateness"]}"'
        for each in found["experiments"][:_MOST_EXPERIMENTS]:
            yield from _experiment_lines(each)
        if len(found["experiments"]) > _MOST_EXPERIMENTS:
            yield f"  and {len(found['experiments']) - _MOST_EXPERIMENTS} more experiments, which --json shows"


def _experiment_lines(found: dict[str, Any]) -> Iterator[str]:
    yield f"  {found['experiment']} ({'declared' if found['declared'] else 'undeclared'})"
    for key in ("arms", "metrics"):
        if found[key]:
            yield f"    {key}: {', '.join(f'{name} {count}' for name, count in list(found[key].items())[:20])}"
    for key, meaning in {
        "unknown_arms": "arms that are not declared, and would be rejected",
        "unseen_arms": "declared arms that were not seen",
        "other_metrics": "metrics that are not declared, and would be ignored",
        "unseen_metrics": "declared metrics that were not seen",
    }.items():
        if found[key]:
            yield f"    {meaning}: {', '.join(found[key][:20])}"


def _requirement_lines(needs: dict[str, Any]) -> Iterator[str]:
    yield from (f"Event topics, with any settings: {', '.join(needs['event_topics'])}", "", "Topics:")
    for topic in needs["topics"]:
        settings = " ".join(f"{key}={value}" for key, value in topic["settings"].items())
        yield f"  {topic['name']}  partitions={topic['partitions']} {settings}"
    yield from ("", "ACLs, to allow:")
    for acl in needs["acls"]:
        yield f"  {acl['resource']} {acl['name']} ({acl['pattern']}): {', '.join(acl['operations'])}"
    yield from ("", *needs["notes"])
