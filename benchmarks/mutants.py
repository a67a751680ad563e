"""Switches off each correction and tuned constant in turn, and checks that a test notices.

    python benchmarks/mutants.py [text]

runs the mutants in `benchmarks/mutants/*.toml` whose table or name holds the text. Each replaces
`old` by `new` in a copy of one source `file`, and runs `tests`. The released numbers in
`tests/release` would notice most of them, but are no independent check, so no mutant names those.
"""

import shutil
import subprocess
import sys
import tempfile
import tomllib
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
TESTS_FAILED = 1  # pytest's exit status


def mutants():
    for table in sorted(ROOT.glob("benchmarks/mutants/*.toml")):
        for name, mutant in tomllib.loads(table.read_text("utf-8")).items():
            yield f"{table.stem}: {name}", mutant


def is_noticed(mutant, copy):
    path = copy / mutant["file"]
    source = path.read_text("utf-8")
    if source.count(mutant["old"]) != 1:
        raise SystemExit(f"{mutant['old']!r} should stand once in {mutant['file']}.")
    path.write_text(source.replace(mutant["old"], mutant["new"]), "utf-8")
    command = [sys.executable, "-B", "-m", "pytest", "-xq", *mutant["tests"].split()]
    status = subprocess.run(command, cwd=copy, capture_output=True).returncode
    path.write_text(source, "utf-8")
    return status == TESTS_FAILED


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
