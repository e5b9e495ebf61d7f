"""Schemas from a Confluent-compatible registry. Only its plain word that a schema does not exist rejects a record."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any
from urllib.parse import urlsplit

from confluent_kafka.schema_registry import Schema, SchemaRegistryClient
from confluent_kafka.schema_registry.error import SchemaRegistryError

from streams.ingest.decoders import RegistryAway
from streams.ingest.decoders.framing import Reader, SchemaId, UnusableSchema
from streams.model.text import printable

NamedSchemas = Sequence[tuple[str, str]]
"""The name and text of a schema, after those of all that it refers to."""

_TIMEOUT_S = 5
_HIGHEST_ID = 2**31 - 1
_NO_SUCH_SUBJECT, _NO_SUCH_VERSION, _NO_SUCH_SCHEMA = 40401, 40402, 40403
_CURES = {401: "check its username and password", 403: "this user may not read schemas", 404: "check its url"}


class RegistryReaders:
    """Gives the reader of each schema of one type, which `reader_of` makes."""

    def __init__(
        self, client_settings: Mapping[str, Any], schema_type: str, reader_of: Callable[[NamedSchemas], Reader]
    ) -> None:
        self._client = SchemaRegistryClient({**client_settings, "timeout": _TIMEOUT_S, "max.retries": 0})
        self._name = f"the schema registry at {urlsplit(client_settings['url']).netloc.partition(',')[0]}"
        self._type = schema_type
        self._reader_of = reader_of
        # With this a Protobuf schema comes compiled. Otherwise it would take protoc to read it.
        self._form = "serialized" if schema_type == "PROTOBUF" else None

    def __call__(self, schema_id: SchemaId | None) -> Reader:
        if schema_id is None:
            raise UnusableSchema("no_schema_id", "the value does not begin with a schema id; check `format`")
        schemas = self._fetch(schema_id)
        try:
            return self._reader_of(schemas)
        except (ValueError, TypeError, LookupError, AttributeError, RecursionError) as error:
            raise UnusableSchema("bad_schema", f"schema {schema_id} cannot be used: {str(error)[:150]}") from None

    def _fetch(self, schema_id: SchemaId) -> NamedSchemas:
        self._client.clear_caches()  # or it would keep a wrong answer too
        try:
            schema = self._schema(schema_id)
            if schema is None:
                raise UnusableSchema("unknown_schema", f"the registry has no schema {schema_id}")
            if (found := schema.schema_type or "AVRO") != self._type:
                raise UnusableSchema("bad_schema", f"schema {schema_id} is {found[:20]}; check `format`")
            return list(self._with_references(f"schema-{schema_id}", schema, {}).items())
        except UnusableSchema:
            raise
        except SchemaRegistryError as error:
            if error.error_code in (_NO_SUCH_SUBJECT, _NO_SUCH_VERSION):
                raise UnusableSchema("bad_schema", f"schema {schema_id} refers to one that is gone") from None
            status = error.http_status_code
            cure = f": {_CURES[status]}" if status in _CURES else ""
            raise RegistryAway(f"{self._name} answered {status}{cure}") from None
        except Exception as error:  # the client lets through whatever its transport and its parser raise
            cause = printable(f"{type(error).__name__}: {error}"[:200])
            raise RegistryAway(f"{self._name} gave no usable answer ({cause})") from None

    def _schema(self, schema_id: SchemaId) -> Schema | None:
        try:
            if not isinstance(schema_id, int):
                return self._client.get_schema_by_guid(str(schema_id), self._form)
            return self._client.get_schema(schema_id, fmt=self._form) if 0 < schema_id <= _HIGHEST_ID else None
        except SchemaRegistryError as error:
            if error.error_code == _NO_SUCH_SCHEMA:
                return None
            if isinstance(schema_id, int) or error.http_status_code != 404:
                raise
        # A registry from before GUIDs has no such route. If it answers about a number, it is not the url that is wrong.
        self._schema(_HIGHEST_ID)
        return None

    def _with_references(self, name: str, schema: Schema, found: dict[str, str]) -> dict[str, str]:
        for reference in schema.references or ():
            if reference.name and reference.subject and reference.version and reference.name not in found:
                other = self._client.get_version(reference.subject, reference.version, deleted=True, fmt=self._form)
                self._with_references(reference.name, other.schema, found)
        if not schema.schema_str:
            raise ValueError("the answer holds no schema")
        found[name] = schema.schema_str
        return found
