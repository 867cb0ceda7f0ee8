import re
import shlex
import subprocess
import sys
from pathlib import Path

import matplotlib.pyplot as plt
import pytest

from xr_hkopa._cli.main import main

ROOT = Path(__file__).parents[1]
PAGES = [
    page
    for page in (ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md")))
    if "```python" in page.read_text()
]


@pytest.mark.parametrize(
    ("script", "arguments", "printed", "figures"),
    [
        ("quickstart", "", r"relative error +0\.0\d+", 0),
        ("paper_simulation", "--size 128 --sweeps 4", r"0\.5 +1\.0 +0\.5[56]", 4),
        ("paper_image", "--size 128", r"stops at", 2),
        ("climate_archive", "", r"largest error 0\.[0-4]", 0),
        (
            "larger_than_memory",
            "--size 1024 --chunk 256",
            r"found the planted configurations: True",
            0,
        ),
    ],
)
def test_an_example_runs(tmp_path, script, arguments, printed, figures):
    command = [sys.executable, ROOT / "examples" / f"{script}.py", *arguments.split()]
    assert re.search(printed, subprocess.check_output(command, cwd=tmp_path, text=True))
    assert len(list(tmp_path.glob("figures/*.png"))) == figures


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text(), re.DOTALL | re.MULTILINE)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_the_code_of_a_page_runs(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    namespace = {}
    for block in blocks(page, "python"):
        exec(compile(block, page.name, "exec"), namespace)
    commands = [
        line
        for block in blocks(page, "sh")
        for line in block.splitlines()
        if line.startswith("xr-hkopa ")
    ]
    for command in commands:
        assert main(shlex.split(command, comments=True)[1:]) == 0, command
    plt.close("all")
    assert len(namespace) > 1
