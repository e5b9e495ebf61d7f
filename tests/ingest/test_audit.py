import pytest

from streams.ingest.audit import Audit
from tests.ingest.records import reader_of, records_of

RECORD = {
    "level": "error",
    "status": "503",
    "meta": {"received_at": 1},
    "tags": {"experiments": {"x": "a"}},
    "properties": '{"variant": "a"}',
}


def findings_of(source, *batches):
    audit, reader = Audit(), reader_of(source)
    for values in batches or [[RECORD] * 3]:
        reader.read(records_of(*values), audit)
    return audit.findings()


@pytest.mark.parametrize(
    ("source", "cure"),
    [
        ('metric = "crash"', """needs inner quotes, as in "'crash'\""""),
        ('time = "receivedAt"', "did you mean `meta.received_at`?"),
        ('assignments = "tags.experiment"', "did you mean `tags.experiments`?"),
        ('arm = "properties.variant"', "did you mean `from_json(properties).variant`?"),
        ('unit = "who"', "the records have level, status"),
        ('id = "length(meta.received_at)"', "length() needs string or array or object, and gets number"),
        ('where = "level == error"', """needs inner quotes, as in "'error'\""""),
        ("""where = "levle == 'error'" """, "did you mean `level`?"),
        ('where = "status >= `500`"', "use to_number()"),
        ('each = "items"', "there is no field `items`"),
    ],
)
def test_an_expression_that_reads_nothing_is_an_error_with_its_key_and_cure(source, cure):
    (finding,) = findings_of(source)
    assert finding.is_error
    assert finding.message.startswith(f"sources.t.{source.split()[0]}: ")
    assert cure in finding.message


def test_one_value_in_any_batch_is_enough():
    assert findings_of('unit = "user"', [RECORD], [{"user": 0}], [RECORD]) == []


def test_a_filter_for_rare_events_is_only_remarked_on_and_its_fields_are_not_judged():
    (finding,) = findings_of("""where = "level == 'fatal'"\nunit = "user" """)
    assert not finding.is_error
    assert "keeps none of 3 records" in finding.message


def test_plain_events_need_not_have_every_field():
    assert findings_of('join = true\n[sources.u]\ntopic = "t"') == []
