"""Tells kinds of processor apart, since code that is compiled for one may not run on another."""

import functools
import hashlib
import platform
from pathlib import Path

# The entries of /proc/cpuinfo that decide what -march=native means. The others vary from core to core, or in time.
X86 = {"vendor_id", "cpu family", "model", "flags"}
ARM = {"CPU implementer", "CPU architecture", "CPU part", "Features"}
POWER_AND_RISC_V = {"cpu", "isa"}
DECISIVE = X86 | ARM | POWER_AND_RISC_V


@functools.cache
def fingerprint(cpuinfo: Path = Path("/proc/cpuinfo")) -> str:
    """Returns a short name that machines share only if they can run each other's native code.

    Where the system does not describe its processor, the host's name stands for it.
    """
    try:
        lines = cpuinfo.read_text().splitlines()
    except OSError:
        lines = []
    entries = {line for line in lines if line.partition(":")[0].strip() in DECISIVE}
    description = [platform.machine(), *sorted(entries or [platform.node()])]
    return hashlib.sha256("\n".join(description).encode()).hexdigest()[:16]
