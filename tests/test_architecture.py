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
    ("diagnosis",),
    ("detection",),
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


def test_no_modules_import_each_other_in_a_cycle():
    imports = {}
    for path in (ROOT / "torchmix").rglob("*.py"):
        nodes = [node for node in ast.walk(ast.parse(path.read_text())) if isinstance(node, ast.ImportFrom)]
        imports[".".join(path.relative_to(ROOT).with_suffix("").parts)] = {node.module for node in nodes}
    order = list(TopologicalSorter(imports).static_order())  # raises CycleError
    assert order.index("torchmix.model.steering") < order.index("torchmix.detection.detector")
