"""Switches off each correction and tuned constant in turn, and checks that a test notices.

    python benchmarks/mutants.py [text]

runs the mutants in `benchmarks/mutants/*.toml` whose table or name holds the text. Each replaces
`old` by `new` in a copy of one source `file`, and runs `tests`. The released numbers in
`tests/release` would notice most of them, but are no independent check, so no mutant names those.
"""

import contextlib
import io
import multiprocessing
import os
import shutil
import sys
import tempfile
import tomllib
from pathlib import Path

import pytest

ROOT = Path(__file__).resolve().parents[1]
# Each mutant gets a new process, which starts with the slow libraries already imported.
PROCESSES = multiprocessing.get_context("forkserver")
PROCESSES.set_forkserver_preload(["formulaic", "matplotlib.pyplot", "skfda", "statsmodels.api"])


def mutants():
    for table in sorted(ROOT.glob("benchmarks/mutants/*.toml")):
        for name, mutant in tomllib.loads(table.read_text("utf-8")).items():
            yield f"{table.stem}: {name}", mutant


def run_tests(tests, copy):
    os.chdir(copy)
    sys.path.insert(0, str(copy))
    sys.dont_write_bytecode = True
    with contextlib.redirect_stdout(io.StringIO()):
        sys.exit(pytest.main(["-xq", "--tb=no", "--assert=plain", *tests]))


def is_noticed(mutant, copy):
    path = copy / mutant["file"]
    source = path.read_text("utf-8")
    if source.count(mutant["old"]) != 1:
        raise SystemExit(f"{mutant['old']!r} should stand once in {mutant['file']}.")
    path.write_text(source.replace(mutant["old"], mutant["new"]), "utf-8")
    process = PROCESSES.Process(target=run_tests, args=(mutant["tests"].split(), copy))
    process.start()
    process.join()
    path.write_text(source, "utf-8")
    return process.exitcode == pytest.ExitCode.TESTS_FAILED


def main(text=""):
    noticed = []
    with tempfile.TemporaryDirectory() as folder:
        for name in ("fate", "tests"):
            shutil.copytree(ROOT / name, Path(folder, name), ignore=lambda *_: ["__pycache__"])
        shutil.copy(ROOT / "pyproject.toml", folder)
        for name, mutant in mutants():
            if text in name:
                noticed.append(is_noticed(mutant, Path(folder)))
                print("noticed " if noticed[-1] else "SURVIVED", name, flush=True)
    print(f"The tests noticed {sum(noticed)} of {len(noticed)} mutants.")
    return not all(noticed)


if __name__ == "__main__":
    sys.exit(main(*sys.argv[1:]))
