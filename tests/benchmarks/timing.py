"""Timing on a noisy machine: contestants take turns, and medians are compared."""

import os
import statistics
import subprocess
import sys
import time
from contextlib import contextmanager
from pathlib import Path


def medians(contestants, rounds=5):
    """Return the median seconds of each function, after one run to compile it."""
    times = {name: [] for name in contestants}
    for _ in range(rounds + 1):
        for name, function in contestants.items():
            time.sleep(0.1)  # until the idle threads of the one before have stopped spinning
            start = time.perf_counter()
            function()
            times[name].append(time.perf_counter() - start)
    return {name: statistics.median(values[1:]) for name, values in times.items()}


@contextmanager
def reporting_steal():
    """Print how much of the processor time a virtual machine's host withheld, on Linux."""
    stat = Path("/proc/stat")
    before = stat.read_text().split() if stat.exists() else None
    yield
    if before:
        after = stat.read_text().split()
        user, nice, system, steal = (int(after[k]) - int(before[k]) for k in (1, 2, 3, 8))
        print(f"\nThe host withheld {steal / (user + nice + system + steal):.0%} of the time.")


#: A process begins with its parent's peak of memory, so a small parent must do the measuring.
_MEASURE = """
import resource, subprocess, sys, time
start = time.perf_counter()
subprocess.run([sys.executable, *sys.argv[1:]], check=True)
print(time.perf_counter() - start, resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)
"""


def in_new_process(*arguments, **environment):
    """Run Python with the arguments. Return the seconds, the peak megabytes and the output."""
    command = [sys.executable, "-c", _MEASURE, *arguments]
    printed = subprocess.check_output(command, text=True, env=os.environ | environment)
    output, _, last = printed.rstrip().rpartition("\n")
    seconds, peak = map(float, last.split())
    return seconds, peak / (1e6 if sys.platform == "darwin" else 1e3), output


def table(title, header, rows):
    print(f"\n### {title}\n")
    for row in (header, ["---"] * len(header), *rows):
        print("| " + " | ".join(map(str, row)) + " |", flush=True)
