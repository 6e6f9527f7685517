"""Run a command, then print its seconds and peak gigabytes.

A child's peak memory starts from its parent's, so this parent imports next to nothing.
"""

import resource
import subprocess
import sys
import time

started = time.perf_counter()
code = subprocess.call(sys.argv[1:])
seconds = time.perf_counter() - started
peak = resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss
print(f"\n[{seconds}, {peak * (1 if sys.platform == 'darwin' else 1024) / 1e9}]")
sys.exit(code)
