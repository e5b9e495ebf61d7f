import contextlib
from datetime import UTC, datetime

import jmespath
import numpy as np
import orjson
import pytest
from hypothesis import given
from hypothesis import strategies as st

from streams.config.file import parse_config
from streams.engine.log import Skipped, Subject, Unusable
from streams.errors import Failure, NewerFormat
from streams.ingest.columns import FIELDS
from streams.ingest.expressions import Expression
from streams.ingest.mapping import parse_records
from streams.ingest.routing import MOST_BYTES, decode_entry, make_envelopes
from streams.ingest.times import quick_times
from streams.model import limits
from streams.model.definitions import decode_definition
from streams.model.records import Records
from streams.model.time import parse_time

NOON = 1_772_366_400_000_000  # 2026-03-01T12:00:00Z
STAMP_MS = 1_700_000_000_000
SCALARS = st.none() | st.booleans() | st.integers(-(2**63), 2**63) | st.floats() | st.text(max_size=8)
JSON = st.recursive(SCALARS, lambda inner: st.lists(inner, max_size=3) | st.dictionaries(st.sampled_from("abc"), inner))


def records_of(*values, key=None, headers=()):
    encoded = [value if isinstance(value, bytes | None) else orjson.dumps(value) for value in values]
    size = len(values)
    return Records("t", 0, 0, size, range(size), [STAMP_MS] * size, [key] * size, encoded, [headers] * size)


def read(*values, sources=(), **options):
    labels, items = parse_records(records_of(*values, **options), list(sources))
    return [labels[index] for index in items["label"]], items


def mapped(text):
    return list(parse_config(f"[sources.t]\n{text}").sources.values())


@pytest.mark.parametrize(
    "written",
    [
        "2026-03-01T12:00:00.123Z",
        "2026-03-01T12:00:00.123",
        "2026-03-01T13:00:00.123000999+01:00",
        "2026-03-01 12:00:00.123 UTC",
        "2026-03-01 04:00:00.123 -0800",
        "2026-03-01 12:00:00.123 Z",
        "2026-03-01 17:30:00.123+05:30",
        "2026-03-01 12:00:00.123+00",
        1772366400.123,
        1772366400123,
        1772366400123000,
        1772366400123000456,
        "1772366400123000456",
    ],
)
def test_every_way_to_write_a_time_gives_the_same_microsecond(written):
    assert read({"time": written}, key=b"x:a")[1]["time"].tolist() == [NOON + 123_000]


@pytest.mark.parametrize(
    "written", ["yesterday", "0001-01-01T00:00:00Z", "9999-01-01", -1, 1e300, True, [], "2026-02-30T00:00:00Z"]
)
def test_an_absurd_time_is_rejected(written):
    assert read({"time": written}, key=b"x:a")[0][0].reason == "bad_time"


@given(
    st.lists(st.integers(-(2**64), 2**64), min_size=1, max_size=3)
    | st.lists(st.datetimes().map(lambda time: time.isoformat() + "Z"), min_size=1, max_size=3)
    | st.lists(
        st.from_regex(r"20\d\d-[01]\d-[0-3]\dT[0-2]\d:[0-6]\d:[0-6]\d[.,+ 0-9]{0,5}Z", fullmatch=True),
        min_size=1,
        max_size=1,
    )
)
def test_the_quick_time_parser_agrees_with_the_careful_one(values):
    quick = quick_times(values)
    assert all(time < 0 or time == parse_time(value) for time, value in zip(quick, values, strict=True))


@given(st.text() | st.from_regex(r"[0-9TZ:+\-. ]{1,35}", fullmatch=True) | SCALARS)
def test_any_time_is_in_range_or_a_value_error(value):
    with contextlib.suppress(ValueError):
        assert 0 <= parse_time(value) < datetime(2200, 1, 1, tzinfo=UTC).timestamp() * 1e6


def test_the_key_and_the_record_s_timestamp_stand_in_for_absent_fields():
    labels, items = read({}, {"arm": "b"}, key=b"shop:v2:a")
    assert labels == [Subject("shop:v2", "a"), Subject("shop:v2", "b")]
    assert items["time"].tolist() == [STAMP_MS * 1000] * 2
    assert read({}, key=b"user-7")[0][0].reason == "missing_experiment"


def test_integers_and_booleans_match_as_their_json_text():
    labels, items = read(*({"experiment": 7, "arm": arm, "id": id_} for arm, id_ in [(True, 1), (1, "1"), ("1", "")]))
    assert labels == [Subject("7", "true"), Subject("7", "1"), Subject("7", "1")]
    assert items["id"][0] == items["id"][1] != items["id"][2] == 0


def test_confluent_framing_is_read_for_json_and_explained_for_avro():
    labels, _ = read(b"\0\0\0\0\7{}", b"\0\0\0\0\7\x06foo\x80", None, b"\xef\xbb\xbf{}", key=b"x:a")
    assert labels[::3] == [Subject("x", "a")] * 2
    assert (labels[1].reason, labels[2]) == ("avro_or_protobuf", Skipped("tombstone"))


def test_invalid_utf8_is_rejected_even_in_a_field_that_is_not_read():
    assert read(b'{"note": "\xff"}', key=b"x:a")[0][0].reason == "not_utf8"


@given(
    st.lists(st.binary(max_size=30) | st.none() | st.dictionaries(st.sampled_from(FIELDS), JSON), max_size=6),
    st.none() | st.binary(max_size=6) | st.just(b"x:a"),
)
def test_each_record_has_one_fate_whatever_is_around_it(values, key):
    labels, items = read(*values, key=key)
    assert items["offset"].tolist() == list(range(len(values)))
    for value, label, item in zip(values, labels, items[["time", "id", "unit"]].tolist(), strict=True):
        alone, own = read(value, key=key)
        assert alone == [label]
        assert not isinstance(label, Subject) or own[["time", "id", "unit"]].tolist() == [item]


@given(st.lists(JSON | st.binary(max_size=9), max_size=5), st.sampled_from(['each = "a"\n', 'where = "b"\n', ""]))
def test_each_mapped_record_is_accounted_for(values, more):
    _, items = read(*values, sources=mapped(more + 'assignments = "c"\nunit = "a || length(b)"'))
    assert sorted(set(items["offset"].tolist())) == list(range(len(values)))
    assert (np.diff(items["offset"]) >= 0).all()


@given(JSON, st.sampled_from(["a", "a.b.c", "a || b.c", "'k'", "a == '0'", "a.b != 'x'", "a[0].b", "a.b[?c]", "a.[b]"]))
def test_quick_expressions_agree_with_the_library(document, expression):
    assert repr(Expression(expression)([document])) == repr([jmespath.search(expression, document)])


def test_a_mapping_can_reach_the_whole_record_its_key_and_its_headers():
    sources = mapped('each = "all"\nexperiment = "_headers.test"\narm = "_key"\nmetric = "_record.app"')
    labels, _ = read({"app": "ios", "all": [{}, {}]}, key=b"blue", headers=[("test", b"x")], sources=sources)
    assert labels == [Subject("x", "blue", "ios")] * 2


@pytest.mark.parametrize(
    "record",
    [
        {"all": [{"tags": {"x": "a"}}] * (limits.EVENTS_PER_RECORD + 1)},
        {"all": [{"tags": {f"x{index}": "a" for index in range(limits.LABELS_PER_RECORD + 1)}}]},
    ],
)
def test_a_record_with_too_many_events_gets_one_reject(record):
    labels, _ = read(record, sources=mapped('each = "all"\nassignments = "tags"'))
    assert [label.reason for label in labels] == ["too_many_events"]


def test_a_record_that_is_bad_for_two_experiments_gets_one_reject():
    records = records_of({"tags": {"x": "a", "y": "a"}, "at": "never"})
    envelopes = make_envelopes(records, parse_records(records, mapped('assignments = "tags"\ntime = "at"')), 4)
    entries = [decode_entry(value) for _, value in envelopes]
    assert sum(not entry.labels[label].is_echo for entry in entries for label in entry.items["label"]) == 1


def test_a_large_batch_is_split_into_envelopes_whose_ranges_join_up():
    records = records_of(*({"experiment": f"{index % 9000:0200}", "arm": "a"} for index in range(30_000)))
    pieces = list(make_envelopes(records, parse_records(records, []), 2))
    assert max(len(value) for _, value in pieces) <= MOST_BYTES
    envelopes = [decode_entry(value) for shard, value in pieces if shard == 0]
    assert len(envelopes) > 1
    assert [0, *(each.end for each in envelopes)] == [*(each.start for each in envelopes), 30_000]
    assert sum(len(decode_entry(value).items) for _, value in pieces) == 30_000


@given(st.data())
def test_a_damaged_envelope_is_refused_or_still_well_formed(data):
    records = records_of({}, b"", key=b"x:a")
    value = bytearray(next(make_envelopes(records, parse_records(records, []), 1))[1])
    value[data.draw(st.integers(0, len(value) - 1))] = data.draw(st.integers(0, 255))
    with contextlib.suppress(Failure):
        entry = decode_entry(bytes(value[: data.draw(st.just(len(value)) | st.integers(0, len(value)))]))
        assert all(isinstance(label, Subject | Unusable | Skipped) for label in entry.labels)
        assert len(entry.items) == 2


def test_newer_envelopes_and_definitions_are_refused():
    with pytest.raises(NewerFormat, match="format version 3"):
        decode_entry(b"\3anything")
    with pytest.raises(NewerFormat, match="upgrade armwatch"):
        decode_definition(b'{"version": 3, "definition": {"experiment": "x"}}')
