import uuid

import pytest
from confluent_kafka.schema_registry import header_schema_id_serializer
from google.protobuf.descriptor_pb2 import FileDescriptorSet
from opentelemetry.proto.collector.logs.v1.logs_service_pb2 import ExportLogsServiceRequest

from streams.errors import InputError
from tests.ingest.decoders.producers import DESCRIPTOR_SET, Crash, Foal, Zebra, records_of, serializer

ID = uuid.UUID("8f14e45f-ceea-467f-a0e6-0b6f2f1c9d3a")
CRASH = Crash(
    experiment="x",
    time={"seconds": 1773489600, "nanos": 123_000_999},
    user={"user_id": ID.bytes},
    build={"value": 2**60},
    flags={"new_cart": True},
    loads=[0.5, float("inf")],
    extra={"os": "ios"},
)
DOCUMENT = {
    "experiment": "x",
    "arm": "control",
    "time": "2026-03-14T12:00:00.123000Z",
    "id": "",
    "user": {"user_id": str(ID), "userId": str(ID)},
    "build": 2**60,
    "flags": {"new_cart": True},
    "loads": [0.5, None],
    "extra": {"os": "ios"},
}


def test_each_message_of_a_registered_file_is_read_with_its_imports_and_its_zeros(registry, decoder_of):
    messages = [CRASH, Zebra(), Foal(mother={}), Crash(arm=7)]
    values = [serializer(registry.url, type(message))(message) for message in messages]
    documents, settled = decoder_of("protobuf").decode(records_of(*values))
    assert (documents[:3], settled) == ([DOCUMENT, {"stripes": 0}, {"mother": {}}], {})
    assert (documents[3]["arm"], "time" in documents[3]) == (7, False)


def test_a_schema_s_guid_may_be_in_a_header(registry, decoder_of):
    headers = []
    value = serializer(registry.url, Crash, headers, **{"schema.id.serializer": header_schema_id_serializer})(CRASH)
    assert value == CRASH.SerializeToString()
    documents, settled = decoder_of("protobuf").decode(records_of(value, value, headers=[headers, []]))
    assert (documents[0], settled[1].reason) == (DOCUMENT, "no_schema_id")


def test_a_damaged_message_or_index_is_one_reject(registry, decoder_of):
    value = serializer(registry.url, Crash)(CRASH)
    frame, body = value[:5], value[7:]
    damaged = [value[:-3], frame, frame + b"\2\x7e" + body, frame + b"\2\1" + body, frame + b"\xfe" * 8 + b"\1"]
    documents, settled = decoder_of("protobuf").decode(records_of(*damaged, value))
    assert ([each.reason for each in settled.values()], documents[-1]) == (["not_protobuf"] * 5, DOCUMENT)


def test_a_descriptor_file_reads_bare_and_framed_values_with_no_registry(registry, decoder_of, tmp_path):
    (tmp_path / "shop.desc").write_bytes(DESCRIPTOR_SET.SerializeToString())
    framed = serializer(registry.url, Crash)(CRASH)
    registry.outage = (503,)
    decoder = decoder_of("protobuf", "shop.desc", "shop.Crash")
    assert decoder.decode(records_of(CRASH.SerializeToString(), framed)) == ([DOCUMENT] * 2, {})


@pytest.mark.parametrize(
    ("content", "message", "cause"),
    [
        (b'syntax = "proto3";', "shop.Crash", "not a descriptor set; make one with protoc"),
        (FileDescriptorSet(file=DESCRIPTOR_SET.file[1:]).SerializeToString(), "shop.Crash", "imports shop/user.proto"),
        (DESCRIPTOR_SET.SerializeToString(), "Crash", "no message 'Crash'.*shop.Crash"),
    ],
    ids=["source", "no imports", "no package"],
)
def test_a_descriptor_file_that_will_not_do_is_refused_with_the_cure(decoder_of, tmp_path, content, message, cause):
    (tmp_path / "shop.desc").write_bytes(content)
    with pytest.raises(InputError, match=f"sources.s.descriptor_file: .*{cause}"):
        decoder_of("protobuf", "shop.desc", message)


def test_a_registry_that_gives_only_source_text_is_named_with_the_cure(registry, decoder_of):
    frame = registry.add('syntax = "proto3"; message E {}', schemaType="PROTOBUF")
    assert "set `descriptor_file`" in decoder_of("protobuf").decode(records_of(frame + b"\0")).settled[0].detail


def test_opentelemetry_s_default_encoding_reads_as_its_json_does(decoder_of):
    attribute = {"key": "user.id", "value": {"int_value": 7}}
    record = {"time_unix_nano": 17 * 10**17, "severity_number": 17, "span_id": b"\xab" * 8, "attributes": [attribute]}
    request = ExportLogsServiceRequest(resource_logs=[{"scope_logs": [{"log_records": [record]}]}])
    (document,), _ = decoder_of("protobuf", None, "otlp_logs").decode(records_of(request.SerializeToString()))
    assert document["resourceLogs"][0]["scopeLogs"][0]["logRecords"] == [
        {
            "timeUnixNano": "1700000000000000000",
            "severityNumber": 17,
            "spanId": "abababababababab",
            "attributes": [{"key": "user.id", "value": {"intValue": "7"}}],
        }
    ]
