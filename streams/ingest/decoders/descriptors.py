"""Protobuf's message types: from a registry's schemas, from a descriptor file, or OpenTelemetry's."""

import base64
from collections.abc import Iterable, Sequence

# Importing it puts the files that a registry leaves out of its references, Google's and its own, in the default pool.
import confluent_kafka.schema_registry.protobuf  # noqa: F401
from google.protobuf import descriptor_pool
from google.protobuf.descriptor import Descriptor, FileDescriptor
from google.protobuf.descriptor_pb2 import FileDescriptorProto, FileDescriptorSet
from google.protobuf.message import DecodeError
from opentelemetry.proto.logs.v1.logs_pb2 import LogsData
from opentelemetry.proto.trace.v1.trace_pb2 import TracesData

from streams.model.names import suggest

BUILT_IN: dict[str, Descriptor] = {
    "otlp_logs": LogsData.DESCRIPTOR,
    "otlp_spans": TracesData.DESCRIPTOR,
    "opentelemetry.proto.logs.v1.LogsData": LogsData.DESCRIPTOR,
    "opentelemetry.proto.trace.v1.TracesData": TracesData.DESCRIPTOR,
    "opentelemetry.proto.collector.logs.v1.ExportLogsServiceRequest": LogsData.DESCRIPTOR,
    "opentelemetry.proto.collector.trace.v1.ExportTraceServiceRequest": TracesData.DESCRIPTOR,
}
"""An export request has the same fields as the data that it carries."""


def registered_file(schemas: Sequence[tuple[str, str]]) -> FileDescriptor:
    """The last of the named schemas, which may import those before it."""
    files = []
    for name, text in schemas:
        try:
            files.append(FileDescriptorProto.FromString(base64.b64decode(text, validate=True)))
        except (ValueError, DecodeError):
            raise ValueError("the registry does not give it compiled, so set `descriptor_file` and `message`") from None
        files[-1].name = name
    return _link(files)[-1]


def message_in(descriptor_set: bytes, name: str) -> Descriptor:
    try:
        files = FileDescriptorSet.FromString(descriptor_set).file
    except DecodeError:
        files = FileDescriptorSet().file
    if not files:
        raise ValueError("it is not a descriptor set; make one with protoc --include_imports --descriptor_set_out")
    known = {each.full_name: each for file in _link(files) for each in _nested(file.message_types_by_name.values())}
    if name not in known:
        by_last_name = [each for each in known if each.endswith(f".{name}")]
        raise ValueError(f"it has no message {name!r}{suggest(name, by_last_name or known)}")
    return known[name]


def _nested(messages: Iterable[Descriptor]) -> Iterable[Descriptor]:
    for message in messages:
        yield message
        yield from _nested(message.nested_types)


def _link(files: Sequence[FileDescriptorProto]) -> list[FileDescriptor]:
    """In a pool of their own, since two versions of a schema define the same names."""
    pool = descriptor_pool.DescriptorPool()
    given = {file.name: file for file in files}
    added: set[str] = set()

    def add(name: str) -> FileDescriptor:
        if name not in added:
            added.add(name)
            file = given.get(name) or _well_known(name)
            for imported in file.dependency:
                add(imported)
            pool.Add(file)
        linked: FileDescriptor = pool.FindFileByName(name)
        return linked

    try:
        return [add(name) for name in given]
    except (TypeError, KeyError) as error:
        raise ValueError(f"its types do not fit together: {error}") from None


def _well_known(name: str) -> FileDescriptorProto:
    try:
        return FileDescriptorProto.FromString(descriptor_pool.Default().FindFileByName(name).serialized_pb)
    except KeyError:
        raise ValueError(f"it imports {name}, which is not there; protoc needs --include_imports") from None
