"""How Faust's consumer logs in. Every other client is set up in `streams.kafka.cluster`."""

import asyncio

import faust
from aiokafka.abc import AbstractTokenProvider
from faust.auth import Credentials, OAuthCredentials

from streams.kafka.cluster import Cluster
from streams.kafka.tokens import Tokens


class _TokenProvider(AbstractTokenProvider):  # type: ignore[misc]
    def __init__(self, tokens: Tokens, extensions: dict[str, str]) -> None:
        self._tokens = tokens
        self._extensions = extensions

    async def token(self) -> str:
        return await asyncio.to_thread(self._tokens.current)

    def extensions(self) -> dict[str, str]:
        return self._extensions


def credentials_for(cluster: Cluster) -> Credentials | None:
    connection = cluster.connection
    # The context must be given here: with Faust's `ssl_context` setting, SASL would go unencrypted.
    context = cluster.ssl_context()
    if cluster.tokens:
        return OAuthCredentials(oauth_cb=_TokenProvider(cluster.tokens, connection.extensions), ssl_context=context)
    if connection.password:
        return faust.SASLCredentials(
            username=connection.username,
            password=connection.password.reveal(),
            mechanism=connection.mechanism,
            ssl_context=context,
        )
    return faust.SSLCredentials(context) if context else None
