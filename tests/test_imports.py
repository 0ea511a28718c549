"""Imports point down only, so that each part can be read and tested without those above it.

Every import statement counts, also one inside a function or under TYPE_CHECKING.
"""

import ast
import re
from collections import Counter
from graphlib import CycleError, TopologicalSorter
from importlib.util import resolve_name

import pytest

from destress_mpi.method_names import METHODS
from tests.support.jobs import ROOT

PACKAGE = "destress_mpi"

# From the top. A part may import from the lines below its own, and not from its own line or those above.
LAYERS = [
    ["__main__"],
    ["cli"],
    ["__init__"],
    ["comparison", "estimators", "supervisor"],
    ["api"],
    ["sites"],
    ["job"],
    ["tuning"],
    ["training"],
    ["privacy", "report"],
    ["inference", "recipes"],
    ["building"],
    ["pytorch"],
    ["rows"],
    ["storage"],
    ["algorithms"],
    ["steps"],
    ["models"],
    ["data", "network"],
    ["formats"],
    ["runtime", "kernels"],
    ["config"],
    ["options"],
    ["files", "progress"],
    ["arrays", "errors", "importing", "limits", "method_names"],
]
DEPTH = {part: depth for depth, layer in enumerate(LAYERS) for part in layer}


def module_name(path):
    return ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__")


MODULES = {module_name(path): path for path in sorted((ROOT / PACKAGE).rglob("*.py"))}


def part_of(module):
    """The package or file directly in destress_mpi/ that holds the module."""
    if module == PACKAGE:
        return "__init__"
    return module.split(".")[1]


def imported_modules(source, package):
    """The project's modules that this source imports. Its relative imports start from `package`."""
    found = set()
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.Import):
            found.update(alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            origin = resolve_name("." * node.level + (node.module or ""), package)
            for alias in node.names:
                name = f"{origin}.{alias.name}"
                # The version is a constant, and the top module loads nothing else until a public name is used.
                if name != f"{PACKAGE}.__version__":
                    found.add(name if name in MODULES else origin)
    return found & MODULES.keys()


@pytest.fixture(scope="module")
def imports():
    """For each module, those that it imports."""
    return {name: imported_modules(path.read_text("utf-8"), module_name(path.parent)) for name, path in MODULES.items()}


def test_every_part_has_a_layer():
    assert {part_of(module) for module in MODULES} == DEPTH.keys()


def test_imports_point_down(imports):
    wrong = []
    for module, targets in imports.items():
        part = part_of(module)
        for target in sorted(targets):
            if part_of(target) != part and DEPTH[part_of(target)] <= DEPTH[part]:
                wrong.append(f"{module} imports {target}")
    assert not wrong


def test_no_modules_import_each_other(imports):
    try:
        TopologicalSorter(imports).prepare()
    except CycleError as error:
        cycle = error.args[1]
        pytest.fail(" is imported by ".join(cycle))


@pytest.mark.parametrize(
    "source",
    [
        "import destress_mpi.cli.main",
        "from ..cli import main",
        "def later():\n    from ..cli.main import main",
        "if TYPE_CHECKING:\n    from destress_mpi.cli.main import main",
    ],
)
def test_every_form_of_import_is_seen(source):
    assert imported_modules(source, "destress_mpi.storage") == {"destress_mpi.cli.main"}


def importers_of(library):
    pattern = re.compile(rf"^ *(import|from) {library}\b", re.MULTILINE)
    return {name for name, path in MODULES.items() if pattern.search(path.read_text("utf-8"))}


def test_torch_has_one_home_with_one_door(imports):
    home = f"{PACKAGE}.pytorch"
    assert all(name.startswith(f"{home}.") for name in importers_of("torch"))
    outside = [name for name in MODULES if part_of(name) not in ("pytorch", "__init__")]
    assert not {target for name in outside for target in imports[name] if target.startswith(f"{home}.")}


def test_mpi_has_one_home():
    """The others name the type of a caller's communicator."""
    outside = {name for name in importers_of("mpi4py") if not name.startswith(f"{PACKAGE}.runtime.mpi.")}
    assert outside == {f"{PACKAGE}.api", f"{PACKAGE}.estimators.base"}


def test_only_what_a_rank_wrote_itself_is_unpickled():
    """Its spool is a file without a name, and its workers are forks of itself."""
    assert importers_of("pickle") == {f"{PACKAGE}.data.converting.spool", f"{PACKAGE}.pytorch.datasets.workers"}


def test_no_folder_is_crowded():
    files = Counter(path.parent.name for path in MODULES.values() if path.name != "__init__.py")
    assert files.pop("algorithms") <= len(METHODS) + 1  # a file for each
    assert max(files.values()) <= 20


def test_the_tests_have_the_folders_of_the_package():
    suites = {"slow", "cluster", "launch"}
    tested = {path.parent.name for path in (ROOT / "tests").glob("*/test_*.py")}
    assert tested - suites <= DEPTH.keys()
