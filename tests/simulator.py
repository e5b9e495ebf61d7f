"""The production engine under faults drawn from a seed: `python -m tests.simulator --seeds 1000`.

Batches are cut anew, envelopes repeat, partitions lag, and the worker crashes at each step of a commit, sometimes
losing its disk. The messages must still be exactly those of the plain reference, and all work must get done.
"""

import argparse
import random
from contextlib import ExitStack
from unittest.mock import patch

from streams.engine import shard
from streams.engine.ordering import pages, reorder_buffer
from streams.engine.storage import hash_index, sorted_columns
from streams.engine.storage.rows import BUFFER, ENVELOPE, PAGE, MemoryStore
from tests.driver import DEFINITIONS, EVENTS, Driver, event, iso
from tests.reference import counting as reference

LATENESS = {"harmful": 2, "harmless": 2, "patient": 3}
CONFIG = '[defaults]\nestimates = "all"\n[experiments.harmful]\n[experiments.patient]\nlateness = "3s"\n'


class Crash(Exception):
    pass


class FaultyWorker:
    """Takes the durable steps in the worker's order: the transaction, then the disk, then the group's offset."""

    def __init__(self, driver, log, rng):
        self.driver, self.log, self.rng = driver, log, rng
        self.changelog = [dict(driver.store.rows)]
        self.disk, self.disk_position, self.group_offset = MemoryStore(), 0, 0
        self.first_offset = driver.shard.position
        self.crashes_left = rng.randrange(25)

    def run(self):
        while True:
            try:
                return self._open_and_fold()
            except Crash:
                if self.rng.random() < 0.3:
                    self.disk, self.disk_position = MemoryStore(), 0

    def _open_and_fold(self):
        while self.disk_position < len(self.changelog):
            self.disk.write(self.changelog[self.disk_position])
            self.disk_position += 1
        self.shard = shard.Shard(self.disk, self.driver.policy)
        offset = self.group_offset
        while offset < len(self.log):
            end = offset + self.rng.choice([1, 2, 5, 40])
            for _ in self.shard.fold(enumerate(self.log[offset:end], self.first_offset + offset)):
                if self.rng.random() < 0.5:
                    self._commit()
            offset = min(end, len(self.log))
            if self.rng.random() < 0.6 or offset == len(self.log):
                self._commit()
                self.group_offset = offset
                self._maybe_crash()
        return self.shard

    def _commit(self):
        rows, reports = self.shard.checkpoint()
        self._maybe_crash()
        self.changelog.append(rows)
        self.driver.publish_reports(reports)
        self._maybe_crash()
        self.disk.write(rows)
        self.disk_position = len(self.changelog)
        self._maybe_crash()

    def _maybe_crash(self):
        if self.crashes_left and self.rng.random() < 0.06:
            self.crashes_left -= 1
            raise Crash


def random_events(rng, experiment, now):
    """A copy is a whole copy, and a unit keeps its arm, so the reference needs no rule for ties among them."""
    for _ in range(rng.choice([0, 0, 2, 6, 25])):
        number = rng.randrange(1, 400)
        unit = number % 250 + 1
        control = unit % (5 if experiment == "harmful" else 2) == 0
        time = round(now - rng.choice([0, 0, 0.5, 1, 2, 5]) * rng.random() + (30 if rng.random() < 0.01 else 0), 1)
        yield reference.Arrival(time, now, control, number, unit)


def write_log(driver, rng):
    """What a shard's log might hold, the cuts' times, and the events of each experiment."""
    log, cuts, events = [], [], {name: [] for name in LATENESS}
    sources = [(DEFINITIONS, 0), *((EVENTS, index) for index in range(len(driver.logs[EVENTS])))]
    sent, lag = dict.fromkeys(sources, 0), {source: rng.choice([0, 0.3, 0.9]) for source in sources}

    def ingest(source, end):
        start = rng.randint(0, sent[source]) if rng.random() < 0.2 else sent[source]
        while start < end:
            stop = rng.randint(start + 1, end)
            log.extend(driver.envelopes(*source, start, stop))
            start = stop
        sent[source] = end

    steps = rng.randint(1, 25)
    for step in range(steps + 8):
        driver.now += rng.choice([0.5, 0.5, 1, 3]) if step < steps else 2
        for name, own in events.items() if step < steps else ():
            for each in random_events(rng, name, driver.now):
                own.append(each)
                record = event("control" if each.control else "treatment", each.time, name, id=each.id, unit=each.unit)
                driver.publish(record, partition=rng.randrange(len(sources) - 1))
        cut_first = rng.random() < 0.5
        log += [driver.make_cut()] if cut_first else []
        for topic, index in rng.sample(sources, len(sources)):
            if rng.random() >= lag[topic, index]:
                ingest((topic, index), rng.randint(sent[topic, index], len(driver.logs[topic][index])))
        log += [] if cut_first else [driver.make_cut()]
        cuts.append(driver.now)
    for topic, index in sources:
        ingest((topic, index), len(driver.logs[topic][index]))
    return log, cuts, events


def simulate(seed, order=reference.in_counting_order):
    rng = random.Random(seed)
    with ExitStack() as stack:
        # Tiny pages and nodes, so that a few hundred events take the paths that millions do.
        size = rng.choice([3, 16, 4096])
        for module, name in (
            (pages, "PAGE_EVENTS"),
            (reorder_buffer, "POP_EVENTS"),
            (shard, "POP_EVENTS"),
            (hash_index, "ROW_ENTRIES"),
            (sorted_columns, "_BLOCK"),
        ):
            stack.enter_context(patch.object(module, name, size))
        driver = Driver(CONFIG, partitions=rng.randint(1, 5))
        log, cuts, events = write_log(driver, rng)
        worker = FaultyWorker(driver, log, rng)
        finished = worker.run()

    assert not finished.needs_cuts, "work is still waiting"
    assert not [key for key in worker.disk.rows if key[:1] in (ENVELOPE, BUFFER, PAGE)], "rows were left behind"
    for name, own in events.items():
        path, ignored = reference.evaluations(order(own, cuts, LATENESS[name]))
        check(driver, name, path, ignored)
    return len(driver.decisions)


def check(driver, name, path, ignored):
    def points(kind):
        return [
            (each["time"], *each["counts"].values()) for each in driver.messages[kind] if each["experiment"] == name
        ]

    assert points("estimates") == [(iso(time), *counts) for time, *counts in path]
    assert not path or driver.statuses[name]["ignored"] == ignored
    crossing, stops = reference.first_crossing(path), points("decisions")
    if crossing is None or crossing[1] < 10:  # with ten control times, the silence guard may withhold a stop
        assert stops == ([(iso(crossing[0]), *crossing[1:])] if crossing else [])
    else:
        assert len(stops) <= 1 and set(stops) <= set(points("estimates")[path.index(crossing) :])


def run_seed(seed, **options):
    try:
        return simulate(seed, **options)
    except Exception as error:
        error.add_note(f"Repeat it with: python -m tests.simulator --first {seed} --seeds 1")
        raise


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=1000)
    parser.add_argument("--first", type=int, default=0)
    arguments = parser.parse_args()
    stops = sum(run_seed(seed) for seed in range(arguments.first, arguments.first + arguments.seeds))
    print(f"{arguments.seeds} seeds passed, with {stops} stops among them")
