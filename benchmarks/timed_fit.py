"""Time `trackfit.fit` on request, for `speed.py`. It works with any release of trackfit.

Each line on the standard input holds the arguments of one fit, as JSON. The answer is a line with
its time on the clock and its CPU time, in seconds, and the peak memory of the process so far.
"""

import json
import re
import sys
import time
from pathlib import Path

import trackfit

for line in sys.stdin:
    arguments = json.loads(line)
    clock, cpu = time.perf_counter(), time.process_time()
    trackfit.fit(**arguments, jobs=1)
    seconds = time.perf_counter() - clock, time.process_time() - cpu
    Path(arguments["output"]).unlink()
    # `ru_maxrss` would also count the process that started this one.
    peak_bytes = 1024 * int(re.findall(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())[0])
    print(json.dumps([*seconds, peak_bytes]), flush=True)
