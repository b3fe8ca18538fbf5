"""Time `stratoman reproduce`, and measure its peak memory: python tests/benchmarks/reproduction.py

The first quick run fills an empty kernel cache, and has no limit. The exit status is 1 if a
claim fails or a limit is passed.
"""

import os
import subprocess
import sys
import tempfile
import time

#: For each case: its options, and its limits in seconds and in MB.
CASES = {
    "--quick, empty cache": (["--quick"], float("inf"), 1000),
    "--quick": (["--quick"], 20, 1000),
    "full size": ([], 90, 1000),
}


def measure(options, cache):
    """Return the exit status, the wall and CPU seconds, and the peak memory in MB."""
    with tempfile.TemporaryDirectory() as out:
        command = [sys.executable, "-m", "stratoman", "reproduce", "--out", out, *options]
        start = time.monotonic()
        environment = os.environ | {"STRATOMAN_CACHE_DIR": cache}
        process = subprocess.Popen(command, stdout=subprocess.DEVNULL, env=environment)
        _, status, usage = os.wait4(process.pid, 0)
        process.returncode = os.waitstatus_to_exitcode(status)
        wall = time.monotonic() - start
    megabytes = usage.ru_maxrss * (1 if sys.platform == "darwin" else 1024) / 1e6
    return process.returncode, wall, usage.ru_utime + usage.ru_stime, megabytes


def main():
    print(f"{'case':22}{'wall s':>8}{'CPU s':>8}{'peak MB':>9}")
    good = True
    with tempfile.TemporaryDirectory() as cache:
        for name, (options, seconds, memory) in CASES.items():
            status, wall, cpu, peak = measure(options, cache)
            faults = {
                f"exit status {status}": status != 0,
                f"over {seconds} s": wall > seconds,
                f"over {memory} MB": peak > memory,
            }
            verdict = ", ".join(fault for fault, found in faults.items() if found) or "ok"
            print(f"{name:22}{wall:8.1f}{cpu:8.1f}{peak:9.0f}  {verdict}", flush=True)
            good &= verdict == "ok"
    return 0 if good else 1


if __name__ == "__main__":
    sys.exit(main())
