import faust

from benchmarks.peers.job import BROKER, FOLDER, GROUP, TOPIC, Score, shows_harm

score = Score()
app = faust.App(
    GROUP, broker=f"kafka://{BROKER}", store="rocksdb://", datadir=FOLDER, web_enabled=False, topic_partitions=8
)
by_experiment = app.topic(f"{GROUP}-by-experiment", internal=True)
table = app.Table("counts", default=lambda: {"control": 0, "treatment": 0, "stopped": False})


@app.agent(app.topic(TOPIC, key_serializer="raw"))
async def count(events):
    async for event in events.group_by(lambda event: event["experiment"], name="experiment", topic=by_experiment):
        counts = table[event["experiment"]]
        counts[event["arm"]] += 1
        if not counts["stopped"] and shows_harm(counts["control"], counts["treatment"]):
            counts["stopped"] = True
            score.stopped += 1
        table[event["experiment"]] = counts
        score.add()


faust.Worker(app, loglevel="warning").execute_from_commandline()
