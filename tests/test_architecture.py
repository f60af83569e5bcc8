"""Imports point one way, and the public surface is the intended one."""

import ast
import subprocess
import sys
from pathlib import Path

import ifepanel

LAYERS = (
    "panel",
    "losses",
    "estimation",
    "inference",
    "results",
    "models",
    "simulate",
    "montecarlo",
)
ARRAYS_ONLY = ("losses", "estimation", "inference")


def imports(layer):
    for path in (Path(ifepanel.__file__).parent / layer).glob("*.py"):
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.ImportFrom):
                yield path.name, node.module.split(".")
            elif isinstance(node, ast.Import):
                yield from ((path.name, alias.name.split(".")) for alias in node.names)


def test_each_layer_imports_only_earlier_ones():
    for k, layer in enumerate(LAYERS):
        for file, (package, *inner) in imports(layer):
            assert not (package == "ifepanel" and set(inner[:1]) & set(LAYERS[k + 1 :])), file
            assert not (layer in ARRAYS_ONLY and package in ("pandas", "patsy", "statsmodels")), (
                file
            )


def test_public_names_are_documented():
    for module in (ifepanel, ifepanel.datasets, ifepanel.montecarlo, ifepanel.simulate):
        assert all(getattr(module, name).__doc__ for name in module.__all__)


def test_importing_loads_no_optional_or_slow_package():
    code = "import sys, ifepanel; print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", code], text=True).split()
    assert not {"matplotlib.pyplot", "joblib", "tqdm", "distributed"} & set(loaded)
