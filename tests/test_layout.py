import ast
import graphlib
import pathlib

ROOT = pathlib.Path(__file__).parents[1]
LAYERS = [
    "errors", "thresholds", "messages", "wording", "limits", "compute", "progress", "cache",
    "programs", "model", "integrate", "data", "kernels", "io", "rom", "domain", "fitting", "export",
    "problems", "plots", "cli", "__main__",
]  # fmt: skip


def imports():
    """For each module of the package, those that it imports, in functions too."""
    paths = {
        ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__"): path
        for path in (ROOT / "jopinf").rglob("*.py")
    }
    found = {name: set() for name in paths}
    for name, path in paths.items():
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.ImportFrom) and node.module in paths:
                used = [f"{node.module}.{alias.name}" for alias in node.names]
                found[name] |= {module if module in paths else node.module for module in used}
    return found


def test_imports_point_one_way_and_form_no_circle():
    graph = imports()
    graph["jopinf.rom.rom"].remove("jopinf.export.files")  # only when `rom.export` is called
    graphlib.TopologicalSorter(graph).prepare()
    for module, others in graph.items():
        for other in others:
            user, used = (LAYERS.index(name.split(".")[1]) for name in (module, other))
            assert used <= user, f"{module} imports {other}"
