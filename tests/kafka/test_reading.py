import pytest

from streams.kafka.reading import OpenTransaction, read_topics
from streams.kafka.writing import Transactions


def values_in(rig, patience_s):
    return (value for records in read_topics(rig.cluster, [rig.topic], patience_s) for value in records.values)


def test_a_long_stretch_with_no_committed_record_is_read_to_its_end_however_short_the_patience(rig):
    rig.create_topic(partitions=1)
    producer = rig.cluster.producer({"transactional.id": f"{rig.name}.aborting"})
    producer.init_transactions()
    for _ in range(20):
        producer.begin_transaction()
        for _ in range(5000):
            producer.produce(rig.topic, b"aborted")
        producer.flush()
        producer.abort_transaction()
    rig.produce([b"last"])
    assert list(values_in(rig, patience_s=0)) == [b"last"]


def test_what_lies_before_an_open_transaction_is_given_and_then_it_is_named(rig):
    rig.create_topic(partitions=1)
    rig.produce([b"first"])
    transactions = Transactions(rig.cluster, "open")
    with transactions.transaction() as produce:
        produce(rig.topic, b"second")
        transactions._producer.flush()
        values = values_in(rig, patience_s=0.2)
        assert next(values) == b"first"
        with pytest.raises(OpenTransaction, match="a transaction is open"):
            next(values)
