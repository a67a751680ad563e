"""Writes down a release's numbers and public signatures.

Run `python -m tests.release.record 0.3` on the release itself. It adds to `0.3.json` whatever that
lacks, and never changes what is there.
"""

import inspect
import json
import sys
from pathlib import Path

import fate
import fate.datasets
import fate.learners
from tests.release import calls_0_1, calls_0_2, calls_0_3
from tests.release.calls_0_1 import name_of

RELEASES = {"0.1": calls_0_1, "0.2": calls_0_2, "0.3": calls_0_3}


def path_of(release):
    return Path(__file__).with_name(f"{release}.json")


def _described(parameter):
    default = "" if parameter.default is parameter.empty else repr(parameter.default)
    return f"{parameter.name}:{parameter.kind.value}:{default.replace(' ', '')}"


def signatures():
    """Each public callable's parameters, as name, kind and default. Other members have none."""
    fit, leaving, dose, survival = (
        calls_0_2.fitted({"study": name}) for name in ("complete", "leaving", "dose", "survival")
    )
    within = calls_0_3.fitted({"study": "complete", "within": "site"})
    exposure = calls_0_3.fitted({"study": "exposure"})
    owners = {
        "fate": fate, "datasets": fate.datasets, "learners": fate.learners, "fit": fit,
        "estimate": fit.average(), "balance": fit.balance(), "diagnostics": fit.diagnostics(),
        "sensitivity": fit.sensitivity(), "test": fit.test(), "smoothing": fit.smoothing,
        "summary": fit.summary(), "comparison": fate.compare(fit), "tipping": leaving.tipping(),
        "dose": dose, "dose balance": dose.balance(), "survival": survival,
        "within": within, "within diagnostics": within.diagnostics(), "exposure": exposure,
        "placebo": fit.placebo(2), "subgroups": fit.by("x > 0"), "table": fit.table(),
    }  # fmt: skip
    described = {}
    for label, owner in owners.items():
        for name in getattr(owner, "__all__", [n for n in dir(owner) if not n.startswith("_")]):
            is_property = isinstance(getattr(type(owner), name, None), property)
            member, parameters = None if is_property else getattr(owner, name), []
            if inspect.isroutine(member) or name == "FunGCN":
                if not member.__module__.startswith("fate"):  # statsmodels' own may change
                    continue
                parameters = inspect.signature(member).parameters.values()
            described[f"{label}.{name}"] = " ".join(map(_described, parameters))
    return described


if __name__ == "__main__":
    calls, path = RELEASES[sys.argv[1]], path_of(sys.argv[1])
    record = {name_of(call): calls.numbers(call) for call in calls.CALLS} | signatures()
    record |= json.loads(path.read_text("utf-8")) if path.exists() else {}
    lines = [f"{json.dumps(key)}: {json.dumps(value)}" for key, value in record.items()]
    path.write_text("{\n" + ",\n".join(lines) + "\n}\n", "utf-8")
