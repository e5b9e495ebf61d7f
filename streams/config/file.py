"""The config file."""

import re
import tomllib
from dataclasses import dataclass, field
from pathlib import Path
from typing import Annotated, Any

import msgspec

from streams.config.experiments import read_settings
from streams.config.http import Http, read_http
from streams.config.kafka import Connection, read_connection
from streams.errors import InputError
from streams.ingest.encodings import decode_text
from streams.ingest.expressions import compile_expression
from streams.ingest.mapping import EXPRESSIONS, Source
from streams.model.names import check_name, suggest
from streams.model.settings import Settings
from streams.model.validation import at_key, read_table

DEFAULT_TOPIC = "adverse-events"
_TOPIC_NAME = re.compile(r"[A-Za-z0-9._-]{1,200}")


class _File(msgspec.Struct):
    name: str = "armwatch"
    shards: Annotated[int, msgspec.Meta(ge=1, le=256)] | None = None
    topics: list[str] = []
    watch_undeclared: bool = True
    defaults: dict[str, Any] = {}
    experiments: dict[str, dict[str, Any]] = {}
    kafka: dict[str, Any] = {}
    sources: dict[str, dict[str, Any]] = {}
    actions: dict[str, dict[str, Any]] = {}
    max_stops_per_hour: Annotated[int, msgspec.Meta(ge=0)] = 10
    http: dict[str, Any] = {}


_SourceTable = msgspec.defstruct(
    "_SourceTable",
    [*((key, str | None, None) for key in ("topic", *EXPRESSIONS)), ("arm_names", dict[str, str], {})],
)


@dataclass(frozen=True)
class Config:
    name: str = "armwatch"
    shards: int | None = None
    topics: tuple[str, ...] = ()
    watch_undeclared: bool = True
    defaults: Settings = field(default_factory=Settings)
    experiments: dict[str, Settings] = field(default_factory=dict)
    kafka: Connection = field(default_factory=Connection)
    sources: dict[str, Source] = field(default_factory=dict)
    actions: dict[str, dict[str, Any]] = field(default_factory=dict)
    max_stops_per_hour: int = 10
    http: Http = field(default_factory=Http)
    folder: Path = Path()
    """Paths in the file are relative to this."""

    @property
    def event_topics(self) -> list[str]:
        named = [*self.topics, *(source.topic for source in self.sources.values())]
        return list(dict.fromkeys(named)) or [DEFAULT_TOPIC]

    def sources_of(self, topic: str) -> list[Source]:
        return [source for source in self.sources.values() if source.topic == topic]


def load_config(path: Path | None) -> Config:
    if path is None:
        return Config()
    try:
        return parse_config(decode_text(path.read_bytes()), path.parent)
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from None
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


def parse_config(text: str, folder: Path = Path()) -> Config:
    try:
        file = read_table(tomllib.loads(text), _File, "")
    except (tomllib.TOMLDecodeError, RecursionError) as error:
        raise InputError(f"not valid TOML: {error}") from None
    defaults = read_settings(file.defaults, "defaults", {})
    experiments = {}
    for name, table in file.experiments.items():
        with at_key("experiments"):
            check_name(name, repr(name[:20]))
        settings = read_settings(table, f"experiments.{name}", file.defaults)
        experiments[name] = msgspec.structs.replace(settings, flag=settings.flag or name)
        # A file of experiments alone cannot know the actions: `act` has those.
        for action in settings.actions if file.actions else ():
            if action not in file.actions:
                raise InputError(f"experiments.{name}.actions: no action {action!r}{suggest(action, file.actions)}")
    return Config(
        name=check_topic_name(file.name, "name"),
        shards=file.shards,
        topics=tuple(check_topic_name(topic, "topics") for topic in file.topics),
        watch_undeclared=file.watch_undeclared,
        defaults=defaults,
        experiments=experiments,
        kafka=read_connection(file.kafka, folder),
        sources={name: _source(name, table) for name, table in file.sources.items()},
        actions=file.actions,
        max_stops_per_hour=file.max_stops_per_hour,
        http=read_http(file.http, folder),
        folder=folder,
    )


def check_topic_name(name: str, key: str) -> str:
    if not _TOPIC_NAME.fullmatch(name) or not name.strip("."):
        raise InputError(f"{key}: {name!r} cannot name a Kafka topic; use up to 200 letters, digits, '.', '_' and '-'")
    return name


def _source(name: str, raw: dict[str, Any]) -> Source:
    path = f"sources.{name}"
    table = msgspec.structs.asdict(read_table(raw, _SourceTable, path))
    expressions = {key: table[key] for key in EXPRESSIONS if table[key] is not None}
    for key, text in expressions.items():
        with at_key(f"{path}.{key}"):
            compile_expression(text)
    if "assignments" in expressions and {"experiment", "arm"} & expressions.keys():
        raise InputError(f"{path}: give `assignments`, or `experiment` and `arm`, not both")
    return Source(name, check_topic_name(table["topic"] or name, path), expressions, table["arm_names"])
