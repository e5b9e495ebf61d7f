"""The `[http]` table."""

import re
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import msgspec

from streams.config.secrets import Secret
from streams.errors import InputError
from streams.model.validation import read_table


class _HttpTable(msgspec.Struct):
    token_env: str | None = None
    token_file: str | None = None
    write_token_env: str | None = None
    write_token_file: str | None = None
    public_url: str | None = None


@dataclass(frozen=True)
class Http:
    token: Secret | None = None
    write_token: Secret | None = None
    public_url: str | None = None
    """Where people reach the dashboard, for links in notifications."""


def read_http(raw: dict[str, Any], folder: Path) -> Http:
    table = read_table(raw, _HttpTable, "http")
    if table.public_url is not None and not re.fullmatch(r"https?://[^\s/?#]+(/[^\s?#]*)?", table.public_url):
        raise InputError("http.public_url: write it like https://armwatch.example.com, with no `?` or `#`")
    return Http(
        Secret.named("http.token", table.token_env, table.token_file, folder),
        Secret.named("http.write_token", table.write_token_env, table.write_token_file, folder),
        table.public_url,
    )
