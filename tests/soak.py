"""Random faults, one after another, on two workers and a broker under traffic: `python -m tests.soak --faults 50`."""

import argparse
import random
import shutil
import tempfile
import time
from pathlib import Path

from streams.dev.broker import LocalBroker, free_port
from tests.rig import Rig
from tests.worker.faults import CLOCK_AHEAD, Flow, corrupt, kill, pause_for


class Soak:
    def __init__(self, rig, broker, rng):
        self.rig, self.broker, self.rng = rig, broker, rng
        self.workers = {state: rig.worker(state) for state in ("a", "b")}

    def kill_9(self, state):
        kill(self.workers[state])

    def sigterm(self, state):
        self.workers[state].terminate()
        assert self.workers[state].wait(10) == 0

    def lose_disk(self, state):
        self.kill_9(state)
        shutil.rmtree(self.rig.folder / state, ignore_errors=True)

    def corrupt_disk(self, state):
        self.kill_9(state)
        corrupt(self.rig.folder / state)

    def pause_worker(self, state):
        pause_for(self.workers[state], self.rng.uniform(1, 15))

    def kill_broker(self, _):
        kill(self.broker.process)
        self.broker.stop()
        self.broker.start()

    def pause_broker(self, _):
        pause_for(self.broker.process, self.rng.uniform(1, 15))

    def strike(self):
        faults = [self.kill_9, self.sigterm, self.lose_disk, self.corrupt_disk, self.pause_worker]
        (fault,) = self.rng.choices([*faults, self.kill_broker, self.pause_broker], [3, 3, 2, 2, 3, 1, 1])
        state = self.rng.choice(list(self.workers))
        assert all(worker.poll() is None for worker in self.workers.values()), "a worker exited by itself"
        self.rig.wait_for_log(self.workers[state], "Watching")
        fault(state)
        if self.workers[state].poll() is not None:
            self.workers[state] = self.rig.worker(state, before=self.rng.choice(["", "", CLOCK_AHEAD]))
        return fault.__name__


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--faults", type=int, default=50)
    parser.add_argument("--seed", type=int, default=0)
    arguments = parser.parse_args()
    rng = random.Random(arguments.seed)
    with (
        tempfile.TemporaryDirectory() as folder,
        LocalBroker(Path(folder) / "kafka", free_port()) as broker,
        Rig(broker.address, Path(folder)) as rig,
    ):
        flow, soak, started = Flow(rig), Soak(rig, broker, rng), time.monotonic()
        for number in range(1, arguments.faults + 1):
            print(f"{time.monotonic() - started:5.0f} s  fault {number}: {soak.strike()}", flush=True)
            if rng.random() < 0.6:  # otherwise the next fault strikes during the recovery
                flow.wait_for_progress()
        flow.finish()
        print(f"Exact: {len(flow.events)} events, and {len(rig.read('decisions'))} stops once each")


if __name__ == "__main__":
    main()
