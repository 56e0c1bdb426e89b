"""Imports run one way."""

import ast
from pathlib import Path

import stream_stlf

LAYERS = [
    {"models"},
    {"training"},
    {"engine", "files"},
    {"service", "analysis", "simulators"},
    {"cli", "api", "river", "__init__", "__main__"},
]


def layer(part):
    return next((level for level, parts in enumerate(LAYERS, 1) if part in parts), 0)


def test_no_module_imports_from_a_layer_above_it():
    root, upward = Path(stream_stlf.__file__).parent, []
    for path in root.rglob("*.py"):
        own = layer(path.relative_to(root).parts[0].removesuffix(".py"))
        for node in ast.walk(ast.parse(path.read_text())):
            parts = (node.module or "").split(".") if isinstance(node, ast.ImportFrom) else []
            if parts[:1] == ["stream_stlf"] and parts[1:] and layer(parts[1]) > own:
                upward.append(f"{path.relative_to(root)} imports {node.module}")
    assert not upward
