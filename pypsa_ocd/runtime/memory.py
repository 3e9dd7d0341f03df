"""How much memory this process may still take."""

from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

import psutil

_OWN_GROUPS, _GROUPS = Path("/proc/self/cgroup"), Path("/sys/fs/cgroup")
# For cgroups v2 and v1, by controller: the limit, the use, and the part of it that is cache.
_FILES = {
    "": ("memory.max", "memory.current", "inactive_file"),
    "memory": ("memory.limit_in_bytes", "memory.usage_in_bytes", "total_inactive_file"),
}


def available_bytes() -> int:
    """Return the free memory, given the machine, the process's limits and its cgroups."""
    free = min(psutil.virtual_memory().available, *_left_by_limits(), *_left_by_groups(), 2**62)
    return max(free, 0)


def gibibytes(size: float) -> str:
    """Format a number of bytes."""
    return f"{size / 2**30:,.1f} GiB"


def _left_by_limits() -> Iterator[int]:
    """Yield what is left under `ulimit -v` and `ulimit -d`, where the system enforces them."""
    process = psutil.Process()
    for name, used in (("RLIMIT_AS", "vms"), ("RLIMIT_DATA", "data")):
        if hasattr(psutil, name):
            limit = process.rlimit(getattr(psutil, name))[0]
            if limit != psutil.RLIM_INFINITY:
                yield limit - getattr(process.memory_info(), used)


def _left_by_groups() -> Iterator[int]:
    """Yield what is left in the process's cgroup and in each above it, as Slurm nests them."""
    lines = _OWN_GROUPS.read_text().splitlines() if _OWN_GROUPS.exists() else []
    for _, controllers, path in (line.split(":", 2) for line in lines):
        for controller in _FILES.keys() & controllers.split(","):
            cgroup = Path(path.lstrip("/"))
            for folder in (_GROUPS / controller / level for level in (cgroup, *cgroup.parents)):
                with suppress(OSError, ValueError):  # not mounted in a container, or no limit
                    yield _left_in(folder, *_FILES[controller])


def _left_in(folder: Path, limit: str, used: str, cache: str) -> int:
    left = int((folder / limit).read_text()) - int((folder / used).read_text())
    with suppress(OSError):
        counts = dict(line.split() for line in (folder / "memory.stat").read_text().splitlines())
        left += int(counts.get(cache, 0))
    return left
