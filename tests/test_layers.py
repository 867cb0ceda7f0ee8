import ast
import subprocess
import sys
from pathlib import Path

import pytest

import xr_hkopa

PACKAGE = Path(xr_hkopa.__file__).parent
LEVELS = {"_core": 0, "_dask": 1, "_archive": 2, "_xarray": 3, "_plot": 4, "_cli": 4}
#: The lowest level that may use each library.
LIBRARIES = {
    "numpy": 0,
    "scipy": 0,
    "numba": 0,
    "llvmlite": 0,
    "xarray": 3,
    "pandas": 3,
    "zarr": 2,
    "matplotlib": 4,
}


def imports(path):
    depth = len(path.relative_to(PACKAGE).parts)
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.Import):
            yield from (alias.name.split(".")[0] for alias in node.names)
        elif isinstance(node, ast.ImportFrom) and node.level in (0, depth):
            yield node.module.split(".")[0]


@pytest.mark.parametrize("layer", LEVELS)
def test_imports_point_down(layer):
    files = list((PACKAGE / layer).rglob("*.py"))
    assert files
    for path in files:
        for name in set(imports(path)) - sys.stdlib_module_names:
            assert name != "xr_hkopa", path
            assert (LEVELS | LIBRARIES).get(name, 1) <= LEVELS[layer], f"{path} imports {name}"


def test_every_folder_is_a_layer():
    assert {path.parent.name for path in PACKAGE.glob("*/__init__.py")} == set(LEVELS)


def test_import_leaves_the_slow_libraries_for_later():
    code = (
        "import sys, xarray; m = sys.modules; old = set(m); import xr_hkopa; print(*set(m) - old)"
    )
    loaded = {
        name.split(".")[0]
        for name in subprocess.check_output([sys.executable, "-c", code], text=True).split()
    }
    assert "xr_hkopa" in loaded
    assert not loaded & {"numba", "scipy", "dask", "zarr", "matplotlib", "distributed", "tqdm"}


def test_the_public_names_are_those_listed():
    assert {name for name in vars(xr_hkopa) if not name.startswith("_")} == set(xr_hkopa.__all__)
