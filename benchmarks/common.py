"""Replications and Markdown tables, shared by the benchmarks."""

import argparse
import warnings
import zlib

import numpy as np
import pandas as pd
from joblib import Parallel, delayed
from threadpoolctl import threadpool_limits

from fate import FateWarning


def arguments(description, tables, replications):
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("tables", nargs="*", help=f"any of {', '.join(tables)}; default: all")
    parser.add_argument("--replications", type=int, default=replications)
    parser.add_argument("--first", type=int, default=0, help="the first replication's number")
    parser.add_argument("--only", default="", help="run the designs whose name holds this text")
    parser.add_argument("--jobs", type=int, default=-1, help="joblib workers")
    parsed = parser.parse_args()
    if unknown := set(parsed.tables) - set(tables):
        parser.error(f"unknown tables: {', '.join(unknown)}")
    parsed.tables = parsed.tables or list(tables)
    return parsed


def _batch(measure, stream, numbers):
    with threadpool_limits(1), warnings.catch_warnings():
        warnings.simplefilter("ignore", FateWarning)
        return [measure(np.random.default_rng([stream, number]), number) for number in numbers]


def replicate(measure, name, options):
    """A row for each `measure(rng, number)`. The seeds follow from the name and the number."""
    stream = zlib.crc32(name.encode())
    batches = np.array_split(options.first + np.arange(options.replications), 40)
    done = Parallel(options.jobs)(
        delayed(_batch)(measure, stream, batch.tolist()) for batch in batches
    )
    return pd.DataFrame([row for batch in done for row in batch])


def rate(hits):
    """A proportion, with its Monte Carlo standard error."""
    share = np.mean(hits)
    return f"{share:.3f} ± {np.sqrt(share * (1 - share) / len(hits)):.3f}"


def covers(limits, truth):
    return (limits["lower"].to_numpy() <= truth) & (truth <= limits["upper"].to_numpy())


def width(limits):
    return float((limits["upper"] - limits["lower"]).mean())


def print_header(*cells):
    print()
    print_row(*cells)
    print("|" + "---|" * len(cells))


def print_row(*cells):
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)
