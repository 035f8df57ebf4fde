"""The limits that Linux's control groups put on this process: a container's, Slurm's or systemd's.

A limit may be set on the process's own group or on any group above it, in version 1 or 2 of the interface.
"""

import math
import re
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path, PurePosixPath

_ROOT = Path("/")


def memory_bytes(root: Path = _ROOT) -> float:
    """Return the memory past which the process is killed or stalled; infinity if there is no limit."""
    names = ("memory.max", "memory.high", "memory.limit_in_bytes")
    found = (_numbers(group / name) for group in _groups("memory", root) for name in names)
    return min((numbers[0] for numbers in found if numbers), default=math.inf)


def cores(root: Path = _ROOT) -> float:
    """Return the CPU quota, in cores; infinity if there is none."""
    found = (
        _numbers(group / "cpu.max") or _numbers(group / "cpu.cfs_quota_us", group / "cpu.cfs_period_us")
        for group in _groups("cpu", root)
    )
    return min((numbers[0] / numbers[1] for numbers in found if len(numbers) == 2), default=math.inf)


def _groups(controller: str, root: Path) -> Iterator[Path]:
    """Yield the folders of the process's group and of those above it, as far up as they are mounted."""
    # A line is "number:controllers:group". Version 2 names no controllers.
    memberships = re.findall(r"^\d+:([^:]*):(.*)$", _text(root / "proc/self/cgroup"), re.MULTILINE)
    own = {name: PurePosixPath(group) for names, group in memberships for name in names.split(",")}
    mounts = re.findall(
        r"^\S+ \S+ \S+ (\S+) /(\S*) .* - cgroup(2?) \S* (\S*)$",
        _text(root / "proc/self/mountinfo"),
        re.MULTILINE,
    )
    for top, mount_point, version_2, options in mounts:
        if version_2 or controller in options.split(","):
            top, group = _unescaped(top), own.get("" if version_2 else controller, PurePosixPath("/"))
            below = group.relative_to(top) if group.is_relative_to(top) else PurePosixPath()
            yield from (root / _unescaped(mount_point) / each for each in (below, *below.parents))


def _unescaped(path: str) -> str:
    """The table of mounts writes a space or a backslash as an octal code."""
    return re.sub(r"\\([0-7]{3})", lambda code: chr(int(code[1], 8)), path)


def _numbers(*files: Path) -> list[int]:
    """Return the numbers in the files; none where they say "max" or -1, which stand for no limit."""
    words = [word for file in files for word in _text(file).split()]
    return list(map(int, words)) if all(word.isdecimal() and int(word) for word in words) else []


def _text(file: Path) -> str:
    with suppress(OSError):
        return file.read_text(errors="surrogateescape")
    return ""
