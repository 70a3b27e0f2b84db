"""The cores, memory and disk that this process may use, within the limits of its container or job."""

import contextlib
import math
import os
import shutil
from collections.abc import Iterator
from pathlib import Path, PurePosixPath

import psutil

MEMBERSHIP = Path("/proc/self/cgroup")
CGROUPS = Path("/sys/fs/cgroup")


def cores() -> int:
    """The cores that this process may run on, or fewer if a control group has a quota."""
    allowed = [len(allowed_cores())]
    for group in _groups("cpu"):
        # Version 2 has one file and version 1 has two. No limit is "max" or -1.
        match _words(group, "cpu.max", "cpu.cfs_quota_us", "cpu.cfs_period_us"):
            case [quota, period] if quota.isdigit():
                allowed.append(math.ceil(int(quota) / int(period)))
    return min(allowed)


def allowed_cores() -> list[int]:
    """The numbers of the cores that this process may run on."""
    return sorted(os.sched_getaffinity(0) if hasattr(os, "sched_getaffinity") else range(os.cpu_count() or 1))


def free_memory() -> int:
    """The bytes that this process can still take. Cached files count as free: the system drops them."""
    free = [psutil.virtual_memory().available]
    for group in _groups("memory"):
        match _words(group, "memory.max", "memory.current", "memory.limit_in_bytes", "memory.usage_in_bytes"):
            case [limit, used] if limit.isdigit():
                words = _words(group, "memory.stat")
                stat = dict(zip(words[::2], words[1::2], strict=False))
                # In version 1, only the totals include the groups below.
                cached = (stat.get(f"total_{k}", stat.get(k, 0)) for k in ("active_file", "inactive_file"))
                free.append(max(int(limit) - int(used) + sum(map(int, cached)), 0))
    return min(free)


def free_disk(path: Path) -> float:
    """The free bytes where `path` is or would be made. Infinite if the file system does not say."""
    for folder in (path, *path.parents):
        with contextlib.suppress(OSError):
            usage = shutil.disk_usage(folder)
            return usage.free if usage.total else math.inf
    return math.inf


def _groups(controller: str) -> Iterator[Path]:
    """Our control group and each above it, as all their limits bind. A container may see only the top."""
    for line in _text(MEMBERSHIP).splitlines():
        _, controllers, name = line.split(":", 2)
        if not controllers or controller in controllers.split(","):  # version 2 names none
            root = CGROUPS / controller if controllers else CGROUPS
            innermost = PurePosixPath(name.lstrip("/"))
            yield from (root / group for group in (innermost, *innermost.parents))


def _words(group: Path, *names: str) -> list[str]:
    return [word for name in names for word in _text(group / name).split()]


def _text(path: Path) -> str:
    try:
        return os.fsdecode(path.read_bytes())
    except OSError:
        return ""
