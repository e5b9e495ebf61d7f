"""What the Python peers share. It imports nothing of armwatch's, since Quix runs in an environment of its own."""

import math
import os
import sys
import threading
import uuid

BROKER, TOPIC, FOLDER = sys.argv[1], sys.argv[2], sys.argv[5]
GROUP = f"peer-{uuid.uuid4().hex[:8]}"
_PHI = 10


def shows_harm(control: int, treatment: int) -> bool:
    def log_m(n: int, level: float) -> float:
        return (
            _PHI * math.log(_PHI)
            - (_PHI + n) * math.log(_PHI + level)
            + math.lgamma(_PHI + n)
            - math.lgamma(_PHI)
            + level
        )

    level = (control + treatment) / 2
    return treatment > control and log_m(control, level) + log_m(treatment, level) >= math.log(20)


class Score:
    def __init__(self) -> None:
        self.events, self.stopped, self._wanted = 0, 0, int(sys.argv[3])
        threading.Timer(float(sys.argv[4]), self._finish).start()

    def add(self, events: int = 1) -> None:
        self.events += events
        if self.events >= self._wanted:
            self._finish()

    def _finish(self) -> None:
        os.write(1, f"handled {self.events} stopped {self.stopped}\n".encode())
        os._exit(0)
