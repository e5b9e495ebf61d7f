"""How many cores this process may really use. In a container that is often far fewer than the machine has."""

import math
import os
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path, PurePosixPath


def usable_cores(root: Path = Path("/")) -> int:
    """The least of the affinity mask and every CPU quota over the process, rounded up."""
    allowed = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    return min([allowed, *map(math.ceil, _quotas(root))])


def _quotas(root: Path) -> Iterator[float]:
    """In cores. A control group with no limit has `max` or -1, or no such file."""
    mount = root / "sys/fs/cgroup"
    for group in _control_groups(root):
        version_2 = [mount / group / "cpu.max"]
        version_1 = [mount / "cpu" / group / name for name in ("cpu.cfs_quota_us", "cpu.cfs_period_us")]
        for files in version_2, version_1:
            with suppress(OSError, ValueError):
                quota_us, period_us = map(int, " ".join(file.read_text() for file in files).split())
                if quota_us > 0:
                    yield quota_us / period_us


def _control_groups(root: Path) -> Iterator[PurePosixPath]:
    """Those that govern this process's CPU, with their ancestors."""
    memberships = root / "proc/self/cgroup"
    if not memberships.exists():
        return
    for line in memberships.read_text().splitlines():
        _, controllers, path = line.split(":", 2)
        if not controllers or "cpu" in controllers.split(","):
            group = PurePosixPath(path.lstrip("/"))
            yield from (group, *group.parents)
