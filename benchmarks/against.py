"""The time and memory of some fits with their bands, beside those of another version's checkout."""

import argparse
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
from common import print_header, print_row
from speed import SIZES

# Each call, as code that `speed.py` can make, with how often to time it.
CALLS = {
    **{
        " × ".join(f"{k:,}" for k in size): (f"partial(ours, *study(*{size}))", repeats)
        for size, repeats in zip(SIZES, (61, 9, 9), strict=True)
    },
    "10% gaps, 100,000 subjects": ("shaped('10% gaps', 100_000)", 3),
    "Sparse visits, 300 subjects": ("shaped('sparse visits', 300)", 21),
    "Sparse visits, 100,000 subjects": ("shaped('sparse visits', 100_000)", 3),
    **{
        f"{kind.capitalize()}, 20,000 subjects": (f"shaped({kind!r}, 20_000)", 5)
        for kind in ("long table", "drop-out", "dose", "within units", "curve as covariate")
    },
    "Survival, 100,000 subjects": ("shaped('survival', 100_000)", 1),
}
# Both versions run this checkout's benchmarks, so that they have the same data.
WORKER = """
import sys
sys.path[:0] = [{root!r}, {benchmarks!r}]
from speed import *
warnings.simplefilter("ignore", FateWarning)
call = {call}
call()
print(peak(call), flush=True)
for _ in sys.stdin:
    start = time.perf_counter()
    call()
    print(time.perf_counter() - start, flush=True)
"""
REST = 0.2  # seconds, in which the other version's idle BLAS threads go to sleep


def seconds_and_bytes(roots, call, repeats):
    """A row for each version. Each has its own process, and they take turns."""
    benchmarks, workers, peaks = str(Path(__file__).resolve().parent), [], []
    for root in roots:
        code = WORKER.format(root=str(root), benchmarks=benchmarks, call=call)
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
        workers.append(subprocess.Popen([sys.executable, "-c", code], **pipes))
        peaks.append(float(workers[-1].stdout.readline()))

    def timed(worker):
        time.sleep(REST)
        print(file=worker.stdin, flush=True)
        return float(worker.stdout.readline())

    times = [[timed(worker) for worker in workers] for _ in range(repeats)]
    for worker in workers:
        worker.communicate()
    return np.column_stack([np.median(times, axis=0), peaks])


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("checkout", type=Path)
    parser.add_argument("--only", default="", help="the rows whose name holds this")
    chosen = parser.parse_args()
    roots = Path(__file__).resolve().parents[1], chosen.checkout.resolve()
    print_header("Fit", "Seconds", "Over the other version's", "Peak (MB)", "Over the other's")
    for name in (name for name in CALLS if chosen.only in name):
        own, other = seconds_and_bytes(roots, *CALLS[name])
        slower, larger = own / other
        print_row(name, f"{own[0]:.3g}", f"{slower:.2f}", f"{own[1] / 1e6:,.0f}", f"{larger:.2f}")
