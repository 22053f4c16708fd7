"""How many cores this process may really use. Ray's own count ignores affinity."""

import math
import os
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

_V1_FILES = ("cpu.cfs_quota_us", "cpu.cfs_period_us")


def usable_cores(root: Path = Path("/")) -> int:
    """The cores that affinity and control groups allow, rounded up. `root` holds /proc and /sys."""
    has_affinity = hasattr(os, "sched_getaffinity")
    cores = len(os.sched_getaffinity(0)) if has_affinity else os.cpu_count() or 1
    return max(1, min([cores, *map(math.ceil, _quotas(root))]))


def _quotas(root: Path) -> Iterator[float]:
    """The CPU quota of this process's control group and of each group above it."""
    groups = {Path()}
    with suppress(OSError):
        for line in (root / "proc/self/cgroup").read_text().splitlines():
            group = Path(line.split(":", 2)[2].lstrip("/"))
            groups |= {group, *group.parents}
    for group in groups:
        for files in (
            [root / "sys/fs/cgroup" / group / "cpu.max"],
            [root / "sys/fs/cgroup/cpu" / group / name for name in _V1_FILES],
        ):
            with suppress(OSError, ValueError):  # no such file, or "max"
                quota, period = map(int, " ".join(file.read_text() for file in files).split())
                if quota > 0:
                    yield quota / period
