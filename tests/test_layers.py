import ast
import graphlib
import re
import subprocess
import sys
import tomllib
from importlib.metadata import packages_distributions
from pathlib import Path

import pytest

import xr_hkopa

PACKAGE = Path(xr_hkopa.__file__).parent
#: From the bottom up. Each row imports only from itself and the rows before it.
ROWS = [
    "_arrays",
    "_kernels",
    "_model",
    "_paper",
    "_sparse",
    "_dense",
    "_blocks",
    "_restore",
    "_dask",
    "_codec",
    "_store",
    "_api",
    "_xarray",
    "_files",
    "_plot",
    "_cli",
]
#: The lowest row that may use each library. Any other is for `_dask` and above.
LIBRARIES = {
    "numpy": "_arrays",
    "scipy": "_arrays",
    "numba": "_kernels",
    "llvmlite": "_kernels",
    "numcodecs": "_codec",
    "zarr": "_store",
    "xarray": "_xarray",
    "pandas": "_xarray",
    "matplotlib": "_plot",
}
MODULES = {
    ".".join(path.relative_to(PACKAGE).with_suffix("").parts).removesuffix(".__init__"): path
    for path in PACKAGE.rglob("*.py")
}


def imports(module):
    """Our own modules and the libraries that one imports, at any depth and at any time."""
    ours, libraries = set(), set()
    folders = MODULES[module].relative_to(PACKAGE).parts[:-1]
    for node in ast.walk(ast.parse(MODULES[module].read_text())):
        if isinstance(node, ast.Import):
            libraries |= {alias.name.split(".")[0] for alias in node.names}
        elif isinstance(node, ast.ImportFrom) and not node.level:
            libraries.add(node.module.split(".")[0])
        elif isinstance(node, ast.ImportFrom):
            base = [*folders[: len(folders) - node.level + 1], *filter(None, [node.module])]
            for alias in node.names:
                inner = ".".join([*base, alias.name])
                ours.add(inner if inner in MODULES else ".".join(base))
    return ours, libraries - sys.stdlib_module_names


def row_of(module):
    [row] = [i for i, name in enumerate(ROWS) if f"{module}.".startswith(f"{name}.")]
    return row


@pytest.mark.parametrize("row", ROWS)
def test_imports_point_down(row):
    modules = [module for module in MODULES if f"{module}.".startswith(f"{row}.")]
    assert modules
    for module in modules:
        ours, libraries = imports(module)
        for name in ours:
            assert row_of(name) <= ROWS.index(row), f"{module} imports {name}"
            assert (row, ROWS[row_of(name)]) != ("_cli", "_plot"), f"{module} imports {name}"
        for name in libraries:
            assert name != "xr_hkopa", module
            lowest = LIBRARIES.get(name, "_dask")
            assert ROWS.index(lowest) <= ROWS.index(row), f"{module} imports {name}"


def test_every_module_is_in_a_row():
    outside = {m for m in MODULES if not any(f"{m}.".startswith(f"{row}.") for row in ROWS)}
    assert outside == {"__init__", "__main__"}


def test_there_are_no_import_cycles():
    order = graphlib.TopologicalSorter({module: imports(module)[0] for module in MODULES})
    assert set(order.static_order()) == set(MODULES)


def test_every_library_that_we_import_is_declared():
    project = tomllib.loads((PACKAGE.parent / "pyproject.toml").read_text())["project"]
    extras = [project["optional-dependencies"][extra] for extra in ("plot", "io", "geo", "cluster")]
    lines = [line for group in (project["dependencies"], *extras) for line in group]
    declared = {re.match(r"[\w-]+", line)[0].lower() for line in lines}
    providers = packages_distributions()
    for module in MODULES:
        for name in imports(module)[1]:
            assert declared & {p.lower() for p in providers[name]}, f"{module} imports {name}"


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


def test_a_fit_of_a_plain_array_does_not_wait_for_dask():
    code = "import sys, numpy, xr_hkopa; xr_hkopa.fit(numpy.eye(6), n_terms=1); print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", code], text=True).split()
    assert "numba" in loaded
    assert "dask.array" not in loaded


def test_the_public_names_are_those_listed():
    assert {name for name in dir(xr_hkopa) if not name.startswith("_")} == set(xr_hkopa.__all__)
