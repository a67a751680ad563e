"""The time of a fit with `folds=5` and its band, beside that of another version's checkout."""

from __future__ import annotations

import argparse
import subprocess
import sys
from pathlib import Path

import numpy as np
from common import print_header, print_row
from speed import SIZES

# Each version makes the same data with its own benchmarks.
TIMED = """
import sys
sys.path[:0] = [{root!r}, {root!r} + "/benchmarks"]
import speed
made = speed.study(*{size})
print(speed.seconds(lambda: speed.ours(*made, folds=5), repeats={repeats})[0])
"""


def seconds(root, size):
    code = TIMED.format(root=str(root), size=size, repeats=41 if size[0] == 1000 else 3)
    return float(subprocess.check_output([sys.executable, "-c", code]))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("checkout", type=Path)
    roots = Path(__file__).resolve().parents[1], parser.parse_args().checkout.resolve()
    print_header("Subjects × times × covariates", "Seconds", "Over the other version's")
    for size in SIZES:
        own, other = np.median([[seconds(root, size) for root in roots] for _ in range(3)], axis=0)
        print_row(" × ".join(f"{k:,}" for k in size), f"{own:.3f}", f"{own / other:.2f}")
