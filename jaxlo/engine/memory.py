"""How much memory a device has, and how many runs fit into it."""

import os
from pathlib import Path
from typing import Any

from jaxlo.core.errors import InputError
from jaxlo.engine.layout import Layout

_USABLE_SHARE = 0.8
_UNKNOWN_MEMORY = 8 * 2**30
_ROOM_TO_GROW = 3  # how many times its first size each of several runs may come to need
_CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


def usable_bytes(device: Any, devices: int) -> int:
    """What one of `devices` devices may use. CPU devices share the machine's memory."""
    limit = (device.memory_stats() or {}).get("bytes_limit")
    return int(_USABLE_SHARE * (limit or _host_bytes() / devices))


def runs_that_fit(layout: Layout, usable: int) -> int:
    """At least one, or else an error that says what one run would need."""
    needed = layout.bytes_per_run()
    if needed > usable:
        advice = "use the algorithm 'ils' or 'anneal', whose memory is linear in the problem"
        raise InputError(
            f"one run would need {needed / 1e9:,.1f} GB of memory, and {usable / 1e9:,.1f} GB can "
            f"be used; {advice}{', and do not record solutions' * layout.record_solutions}"
        )
    return max(1, usable // (_ROOM_TO_GROW * needed))


def program_bytes(program: Any) -> int:
    """What a compiled program takes with its arguments, or 0 if XLA does not say."""
    sizes = program.memory_analysis()
    if sizes is None:
        return 0
    new_outputs = sizes.output_size_in_bytes - sizes.alias_size_in_bytes
    return sizes.argument_size_in_bytes + new_outputs + sizes.temp_size_in_bytes


def cores() -> int:
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def _host_bytes() -> int:
    try:
        limits = [os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")]
    except (AttributeError, ValueError):
        limits = [_UNKNOWN_MEMORY]
    for path in map(Path, _CONTAINER_LIMITS):
        if os.access(path, os.R_OK) and (text := path.read_text().strip()).isdigit():
            limits.append(int(text))
    return min(limits)
