import ast
import pathlib

import jopinf

ROOT = pathlib.Path(__file__).parents[1]
LAYERS = [
    "errors", "progress", "compute", "model", "data", "learn", "summary", "domain", "rom",
    "measures", "uncertainty", "checks", "fitting", "sampling", "kernels", "io", "problems",
    "plots", "report", "cli", "__main__",
]  # fmt: skip


def test_imports_point_one_way():
    downward = set()
    for path in (ROOT / "jopinf").rglob("*.py"):
        layer = path.relative_to(ROOT / "jopinf").with_suffix("").parts[0]
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.ImportFrom) and node.module.startswith("jopinf"):
                used = [*node.module.split(".")[1:], node.names[0].name][0]
                if LAYERS.index(used) > LAYERS.index(layer):
                    downward.add((layer, node.module))
    assert downward == {("rom", "jopinf.io.romfile")}


def test_every_public_name_is_documented():
    page = (ROOT / "docs" / "api.md").read_text(encoding="utf-8")
    for module in (jopinf, jopinf.kernels, jopinf.plots, jopinf.problems):
        for name in module.__all__:
            assert f"`{name}`" in page or f"`jopinf.{name}`" in page, name
            assert getattr(module, name).__doc__, name
