"""The `[kafka]` table."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import msgspec

from streams.config.secrets import Secret
from streams.errors import InputError
from streams.model.validation import at_key, choice, read_table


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


def read_connection(raw: dict[str, Any], folder: Path) -> Connection:
    table = read_table(raw, _KafkaTable, "kafka")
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
