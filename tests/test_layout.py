"""Imports point one way, only `designs/` names a design, and nothing is public by accident."""

import ast
import re
from graphlib import TopologicalSorter
from pathlib import Path

import pytest

import fate
import fate.datasets
import fate.learners

ROOT = Path(__file__).parents[1]
FOLDERS = sorted(path.parent.name for path in ROOT.glob("fate/designs/*/__init__.py"))
# The engine comes before the results. The designs plug in after them.
STAGES = [
    "formula", "inference", "data", "learners", "nuisance", "estimates", "engine", "report",
    "results/estimate.py", "checks", "results", "designs/<design>", "designs/choice.py",
    "datasets", "api",
]  # fmt: skip
MODULES = {
    ".".join(path.relative_to(ROOT).with_suffix("").parts): ast.parse(path.read_text("utf-8"))
    for path in ROOT.glob("fate/**/*.py")
}
# Each design's name, and the words that belong to it alone.
DESIGN_WORDS = re.compile(
    r"surviv|surv\b|censor|hazard_|cox|kaplan|rmst|dose|onset|longitudinal|followed\b|mixed.?model"
    r"|(pointwise|within)_?(design|fit)",
    re.IGNORECASE,
)


def imports(module):
    """What it imports from the package, even lazily or for types alone, as (module, name)."""
    for node in ast.walk(MODULES[module]):
        if isinstance(node, ast.ImportFrom) and node.module.startswith("fate"):
            for name in (alias.name for alias in node.names):
                inner = f"{node.module}.{name}"
                yield (inner, "") if inner in MODULES else (node.module, name)


def design_of(module):
    parts = module.split(".")
    return parts[2] if parts[1] == "designs" and parts[2:3] and parts[2] in FOLDERS else None


def position(module):
    stage = module.split(".")[1]
    if design_of(module):
        stage = "designs/<design>"
    elif stage == "designs":
        stage = "designs/choice.py"
    elif module == "fate.results.estimate":  # a check may return an estimate
        stage = "results/estimate.py"
    return -1 if stage.startswith("_") else STAGES.index(stage)


def code_words(tree):
    """Its names and strings. Docstrings are for readers, and may mention any design."""
    docstrings = {id(node.value) for node in ast.walk(tree) if isinstance(node, ast.Expr)}
    for node in ast.walk(tree):
        if id(node) not in docstrings:
            yield from (value for _, value in ast.iter_fields(node) if isinstance(value, str))


def test_a_stage_imports_only_from_earlier_ones():
    backwards = [
        (module, used)
        for module in MODULES
        for used, _ in imports(module)
        if module != "fate.__init__" and position(used) > position(module)
    ]
    assert backwards == []


def test_the_architecture_page_lists_the_stages_in_that_order():
    page = (ROOT / "docs/architecture.md").read_text("utf-8")
    table = page[page.index("| Stage |") :].split("\n\n")[0]
    listed = re.findall(r"^\| `([^`]+)`", table, re.MULTILINE)
    assert [re.sub(r"(/\*\.py|/|(?<=api)\.py)$", "", name) for name in listed] == STAGES


def test_imports_form_no_circle_and_take_no_private_name():
    graph = {module: {used for used, _ in imports(module)} for module in MODULES}
    assert set(TopologicalSorter(graph).static_order()) >= set(MODULES)
    assert [name for module in MODULES for _, name in imports(module) if name[:1] == "_"] == []


def test_only_the_choice_of_design_imports_a_design_and_it_imports_all():
    assert {design_of(used) for used, _ in imports("fate.designs.choice")} == {*FOLDERS, None}
    importers = {
        module
        for module in MODULES
        for used, _ in imports(module)
        if design_of(used) not in (None, design_of(module))
    }
    assert importers == {"fate.designs.choice"}


def test_only_its_own_folder_and_the_choice_name_a_design():
    named = {
        (module, word[0])
        for module, tree in MODULES.items()
        if not design_of(module) and module != "fate.designs.choice"
        for text in code_words(tree)
        if (word := DESIGN_WORDS.search(text))
        # Two designs take death=, so what they share speaks of survival.
        and not (module.endswith(".deaths") and word[0].lower() != "onset")
    }
    assert named == {
        ("fate.formula.treatment", "dose"),  # advice, for a treatment with too many arms
        ("fate.data.sample.reader", "dose"),  # advice, for a treatment that is a curve
        ("fate.data.sample.reader", "onset"),  # advice, for a treatment that switches on
        ("fate.data.sample.variables", "onset"),  # the same, in a long table
        ("fate.data.sample.baseline", "onset"),  # advice, for lag=
        ("fate.engine.protocol", "onset"),  # why other designs lack before() and cohorts()
        ("fate.engine.protocol", "surviv"),  # why other designs lack survival()
        ("fate.results.estimate", "surviv"),
        ("fate.results.result", "surviv"),
        ("fate.api", "surviv"),
        ("fate.datasets._cohort", "Onset"),
        ("fate.datasets._cohort", "onset"),
        ("fate.datasets._simulation", "Onset"),
        ("fate.datasets._simulation", "onset"),
        ("fate.formula.guesses", "dose"),  # a visit that is labelled "pre-dose"
        ("fate.formula.guesses", "censor"),  # a column's name
    }


def test_a_designs_own_option_is_consulted_only_there_and_in_the_choice():
    def consults(tree):
        used = (node for node in ast.walk(tree) if not isinstance(node, ast.Name))
        return any("within" in dict(ast.iter_fields(node)).values() for node in used)

    outside = {name for name, tree in MODULES.items() if design_of(name) != "within"}
    assert {name for name in outside if consults(MODULES[name])} == {
        "fate.api",  # takes it
        "fate._options",  # holds it
        "fate.designs.choice",
    }


def test_no_later_stage_asks_for_a_learners_class_or_the_options_as_given():
    later = [name for name in MODULES if position(name) > STAGES.index("nuisance")]
    tested = {
        ast.unparse(node.args[1])
        for name in later
        for node in ast.walk(MODULES[name])
        if isinstance(node, ast.Call) and ast.unparse(node.func) == "isinstance"
    }
    assert not re.search(
        r"\b(LeastSquares|Glm|LogitOrProbit|Known|Supplied|Cox)\b", " ".join(tested)
    )
    readers = {name for name in later if ("fate._options", "Options") in imports(name)}
    assert {name.split(".")[-1] for name in readers} == {
        "api",
        "arguments",
        "protocol",
        "design",
        "recordings",
    }


@pytest.mark.parametrize("folder", FOLDERS)
def test_a_design_opens_with_its_equations(folder):
    opening = ast.get_docstring(MODULES[f"fate.designs.{folder}.__init__"])
    assert re.search(r"(?s)^Estimand\b.*^Estimator\b.*^Influence function\b.*phi", opening, re.M)


def test_the_tests_mirror_the_folders():
    def folders(root, pattern):
        return {path.parent.relative_to(root).as_posix() for path in root.glob(pattern)}

    source = {name for name in folders(ROOT / "fate", "**/*.py") if "_" not in name} - {"data"}
    assert folders(ROOT / "tests", "**/test_*.py") - {"release"} == source


def test_the_api_page_lists_every_public_name():
    page = (ROOT / "docs/reference/api.md").read_text("utf-8")
    fit = fate.fate("y ~ a | x", {"y": [1, 2, 4, 3, 5, 9] * 9, "a": [0, 1] * 27, "x": range(54)})
    objects = [fit, fit.balance(), fit.diagnostics(), fit.sensitivity(), fit.test(), fit.smoothing]
    names = [*fate.__all__, *fate.datasets.__all__, *fate.learners.__all__]
    names += [name for one in objects for name in dir(one) if not name.startswith("_")]
    assert [name for name in names if not re.search(rf"`{name}\b", page)] == []
