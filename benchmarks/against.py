"""The time and memory of some fits with their bands, beside those of another version's checkout."""

from __future__ import annotations

import argparse
import subprocess
import sys
from pathlib import Path

import numpy as np
from common import print_header, print_row
from speed import SIZES

# Each call, as code that `speed.py` can make, with how often to time it.
CALLS = {
    **{
        " × ".join(f"{k:,}" for k in size): (f"partial(ours, *study(*{size}))", repeats)
        for size, repeats in zip(SIZES, (41, 3, 3), strict=True)
    },
    "Sparse visits, 300 subjects": ("shaped('sparse visits', 300)", 9),
    "Sparse visits, 100,000 subjects": ("shaped('sparse visits', 100_000)", 1),
    "Survival, 100,000 subjects": ("shaped('survival', 100_000)", 1),
}
# Both versions run this checkout's benchmarks, so that they have the same data.
MEASURED = """
import sys
sys.path[:0] = [{root!r}, {benchmarks!r}]
from speed import *
call = {call}
print(seconds(call, repeats={repeats})[0], peak(call))
"""


def seconds_and_bytes(root, call, repeats):
    benchmarks = str(Path(__file__).resolve().parent)
    code = MEASURED.format(root=str(root), benchmarks=benchmarks, call=call, repeats=repeats)
    return np.array(subprocess.check_output([sys.executable, "-c", code]).split(), float)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("checkout", type=Path)
    parser.add_argument("--only", default="", help="the rows whose name holds this")
    chosen = parser.parse_args()
    roots = Path(__file__).resolve().parents[1], chosen.checkout.resolve()
    print_header("Fit", "Seconds", "Over the other version's", "Peak (MB)", "Over the other's")
    for name in (name for name in CALLS if chosen.only in name):
        own, other = (seconds_and_bytes(root, *CALLS[name]) for root in roots)
        time, memory = own / other
        print_row(name, f"{own[0]:.3g}", f"{time:.2f}", f"{own[1] / 1e6:,.0f}", f"{memory:.2f}")
