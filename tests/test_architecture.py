import ast
from graphlib import TopologicalSorter

from tests.helpers import ROOT

LAYERS = [
    ("errors", "progress", "threads"),
    ("cluster",),
    ("choices", "parallel", "derivatives"),
    ("linalg",),
    ("model",),
    ("receiver",),
    ("scenes",),
    ("imaging",),
    ("bounds",),
    ("nn", "fitting", "results"),
    ("compensation",),
    ("detection",),
    ("diagnosis",),
    ("reporting",),
    ("methods",),
    ("io", "design"),
    ("studies",),
    ("plots",),
    ("cli",),
]
HEIGHT = {name: height for height, names in enumerate(LAYERS) for name in names}


def test_imports_point_one_way():
    edges = set()
    for path in (ROOT / "torchmix").rglob("*.py"):
        importer = path.relative_to(ROOT / "torchmix").parts[0].removesuffix(".py")
        modules = [node.module for node in ast.walk(ast.parse(path.read_text())) if isinstance(node, ast.ImportFrom)]
        edges |= {(importer, module.split(".")[1]) for module in modules if module.startswith("torchmix.")}
    assert ("cli", "io") in edges
    assert not [(a, b) for a, b in edges if a in HEIGHT and a != b and HEIGHT[a] <= HEIGHT[b]]


def sources(package):
    return [ast.parse(path.read_text()) for path in (ROOT / "torchmix" / package).glob("*.py")]


def test_detection_knows_no_fault_by_its_name_or_class():
    nodes = [node for tree in sources("detection") for node in ast.walk(tree) if isinstance(node, ast.ImportFrom)]
    of_faults = ("torchmix.compensation", "torchmix.fitting.distortions", "torchmix.fitting.impairments")
    names = {
        x.name for node in nodes if node.module.startswith((*of_faults, "torchmix.model.finding")) for x in node.names
    }
    assert names == {"Compensation", "Impairment"}


def test_diagnosis_changes_no_fit():
    calls = [node.func for tree in sources("diagnosis") for node in ast.walk(tree) if isinstance(node, ast.Call)]
    called = {getattr(func, "attr", getattr(func, "id", "")) for func in calls}
    assert "Finding" in called and not called & {"changed", "refits", "polished", "descend", "without"}


def test_no_modules_import_each_other_in_a_cycle():
    imports = {}
    for path in (ROOT / "torchmix").rglob("*.py"):
        nodes = [node for node in ast.walk(ast.parse(path.read_text())) if isinstance(node, ast.ImportFrom)]
        imports[".".join(path.relative_to(ROOT).with_suffix("").parts)] = {node.module for node in nodes}
    order = list(TopologicalSorter(imports).static_order())  # raises CycleError
    assert order.index("torchmix.model.steering") < order.index("torchmix.detection.detector")
