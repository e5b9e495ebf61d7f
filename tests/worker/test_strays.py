import shutil

from tests.rig import traffic, wait_for


def test_stray_records_on_the_shards_topic_and_the_changelog_are_skipped_and_reported_once(rig):
    def write_stray(kind, key):
        offsets = []
        producer.produce(rig.cluster.topic(kind), b"hello", key, 0, lambda _, sent: offsets.append(sent.offset()))
        producer.flush()
        return rig.cluster.topic(kind), offsets[0]

    def count_more(seed):
        more = traffic({"x": 3}, 100, seed, start=1_700_000_000 + 100 * seed)
        rig.produce(more)
        events.extend(more)
        rig.wait_for_counts(events)

    rig.create_topic()
    rig.configure("shards = 1")
    events, producer, workers = [], rig.cluster.producer(), [rig.worker()]
    count_more(seed=0)
    on_shards = write_stray("shards", None)
    wait_for(lambda: rig.read("rejects"), "the reject")
    rig.wait_for_log(workers[0], "Rejected")
    on_changelog = [write_stray("changelog", key) for key in (b"run", b"x", b"h")]  # each begins as a row's key does
    for seed in 1, 2:
        workers[-1].terminate()
        workers[-1].wait(30)
        shutil.rmtree(rig.folder / "state")
        workers.append(rig.worker())
        count_more(seed)
    rig.assert_exact(events)
    rejects = [(each["reason"], each["topic"], each["offset"]) for each in rig.read("rejects")]
    assert rejects == [("stray_record", *place) for place in (on_shards, *on_changelog)]
    assert rig.read("heartbeats")[-1]["rejected"] == {"stray_record": 4}
    logged = "".join(rig.logs[worker].read_text() for worker in workers)
    assert [logged.count(f"{topic}/0 at offset {offset}:") for topic, offset in (on_shards, on_changelog[0])] == [1, 1]
