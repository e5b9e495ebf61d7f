from quixstreams import Application

from benchmarks.peers.job import BROKER, FOLDER, GROUP, TOPIC, Score, shows_harm

score = Score()
app = Application(BROKER, consumer_group=GROUP, auto_offset_reset="earliest", state_dir=FOLDER, loglevel="WARNING")


def count(event, state):
    counts = state.get("counts") or {"control": 0, "treatment": 0, "stopped": False}
    counts[event["arm"]] += 1
    if not counts["stopped"] and shows_harm(counts["control"], counts["treatment"]):
        counts["stopped"] = True
        score.stopped += 1
    state.set("counts", counts)
    score.add()


app.dataframe(app.topic(TOPIC))[["experiment", "arm"]].group_by("experiment").update(count, stateful=True)
app.run()
