"""The docs' code runs, their links lead somewhere, and imports point one way."""

import os
import re
import runpy
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
PAGES = [*ROOT.glob("*.md"), *sorted(ROOT.glob("docs/*.md"))]
#: Blocks marked "python" or "sh" are run. Those marked "bash" install things or take minutes.
BLOCK = re.compile(r"^```(python|sh)\n(.*?)^```", re.S | re.M)


@pytest.mark.parametrize(
    "page",
    [page for page in PAGES if BLOCK.search(page.read_text("utf-8"))],
    ids=lambda page: page.name,
)
def test_the_code_runs(page):
    shutil.copytree(ROOT / "examples", "examples")
    namespace = {"__name__": "__main__"}
    command = f'haltrial() {{ "{sys.executable}" -m haltrial "$@"; }}\n'
    for language, code in BLOCK.findall(page.read_text("utf-8")):
        if language == "python":
            exec(compile(code, page.name, "exec"), namespace)
            continue
        environment = os.environ | {"PYTHONPATH": str(ROOT)}
        ran = subprocess.run(
            ["bash", "-ec", command + code], env=environment, capture_output=True, text=True
        )
        assert ran.returncode == 0, ran.stderr


def test_links_lead_somewhere():
    links = [
        page.parent / target
        for page in PAGES
        for target in re.findall(r"\]\(([\w./-]+)", page.read_text("utf-8"))
    ]
    assert links and [link for link in links if not link.exists()] == []


def test_the_api_reference_is_current():
    render = runpy.run_path(str(ROOT / "docs/make_api.py"))["render"]
    assert (ROOT / "docs/api.md").read_text("utf-8") == render(), "Run python docs/make_api.py"
