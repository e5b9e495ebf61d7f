"""The config file."""

import re
import tomllib
from dataclasses import dataclass, field
from pathlib import Path
from typing import Annotated, Any

import msgspec

from streams.config.experiments import check_name, read_settings
from streams.config.secrets import Secret
from streams.errors import InputError
from streams.ingest.encodings import decode_text
from streams.ingest.expressions import compile_expression
from streams.ingest.mapping import EXPRESSIONS, Source
from streams.model.settings import Settings
from streams.model.validation import at_key, choice, read_table, suggest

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


class _HttpTable(msgspec.Struct):
    token_env: str | None = None
    token_file: str | None = None


class _KafkaTable(msgspec.Struct):
    broker: str | list[str] | None = None
    protocol: str = "PLAINTEXT"
    ca_file: str | None = None
    cert_file: str | None = None
    key_file: str | None = None
    key_password_env: str | None = None
    key_password_file: str | None = None
    mechanism: str | None = None
    username: str | None = None
    password_env: str | None = None
    password_file: str | None = None
    create_topics: bool = True


_SourceTable = msgspec.defstruct(
    "_SourceTable",
    [*((key, str | None, None) for key in ("topic", *EXPRESSIONS)), ("arm_names", dict[str, str], {})],
)


@dataclass(frozen=True)
class Connection:
    broker: str | None = None
    protocol: str = "PLAINTEXT"
    ca_file: Path | None = None
    cert_file: Path | None = None
    key_file: Path | None = None
    key_password: Secret | None = None
    mechanism: str | None = None
    username: str | None = None
    password: Secret | None = None
    create_topics: bool = True


@dataclass(frozen=True)
class Config:
    name: str = "armwatch"
    shards: int | None = None
    topics: tuple[str, ...] = ()
    watch_undeclared: bool = True
    defaults: Settings = field(default_factory=Settings)
    experiments: dict[str, Settings] = field(default_factory=dict)
    kafka: Connection = Connection()
    sources: dict[str, Source] = field(default_factory=dict)
    actions: dict[str, dict[str, Any]] = field(default_factory=dict)
    max_stops_per_hour: int = 10
    http_token: Secret | None = None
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
            check_name(name)
        settings = read_settings(table, f"experiments.{name}", file.defaults)
        experiments[name] = msgspec.structs.replace(settings, flag=settings.flag or name)
        # A file of experiments alone cannot know the actions: `act` has those.
        for action in settings.actions if file.actions else ():
            if action not in file.actions:
                raise InputError(f"experiments.{name}.actions: no action {action!r}{suggest(action, file.actions)}")
    http = read_table(file.http, _HttpTable, "http")
    return Config(
        name=check_topic_name(file.name, "name"),
        shards=file.shards,
        topics=tuple(check_topic_name(topic, "topics") for topic in file.topics),
        watch_undeclared=file.watch_undeclared,
        defaults=defaults,
        experiments=experiments,
        kafka=_connection(read_table(file.kafka, _KafkaTable, "kafka"), folder),
        sources={name: _source(name, table) for name, table in file.sources.items()},
        actions=file.actions,
        max_stops_per_hour=file.max_stops_per_hour,
        http_token=Secret.named("http.token", http.token_env, http.token_file, folder),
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


def _connection(table: _KafkaTable, folder: Path) -> Connection:
    with at_key("kafka.protocol"):
        protocol = choice(table.protocol.upper(), ("PLAINTEXT", "SSL", "SASL_PLAINTEXT", "SASL_SSL"))
    password = Secret.named("kafka.password", table.password_env, table.password_file, folder)
    login = {"mechanism": table.mechanism, "username": table.username, "password_env": password}
    files = {"ca_file": table.ca_file, "cert_file": table.cert_file, "key_file": table.key_file}
    for key, value in login.items():
        if protocol.startswith("SASL") != bool(value):
            raise InputError(f"kafka.{key}: protocol {protocol} {'does not use' if value else 'needs'} it")
    for key, value in files.items():
        if value and not protocol.endswith("SSL"):
            raise InputError(f"kafka.{key}: protocol {protocol} does not use it; set protocol to SSL or SASL_SSL")
    if bool(table.cert_file) != bool(table.key_file):
        raise InputError("kafka: give both cert_file and key_file, or neither")
    with at_key("kafka.mechanism"):
        mechanism = table.mechanism and choice(table.mechanism.upper(), ("PLAIN", "SCRAM-SHA-256", "SCRAM-SHA-512"))
    ca_file, cert_file, key_file = (folder / name if name else None for name in files.values())
    return Connection(
        broker=",".join(table.broker) if isinstance(table.broker, list) else table.broker,
        protocol=protocol,
        ca_file=ca_file,
        cert_file=cert_file,
        key_file=key_file,
        key_password=Secret.named("kafka.key_password", table.key_password_env, table.key_password_file, folder),
        mechanism=mechanism,
        username=table.username,
        password=password,
        create_topics=table.create_topics,
    )
