import os
import subprocess
import sys
from pathlib import Path

import pytest

import sweep
from tests.parts.support import need
from tests.support import ROOT, SMALL


@pytest.mark.parametrize("path", sorted(ROOT.glob("notebooks/*.ipynb")), ids=lambda path: path.stem)
def test_a_notebook_runs_draws_and_warns_of_nothing(path, monkeypatch):
    import nbclient
    import nbformat

    monkeypatch.setenv("PATH", f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}")
    notebook = nbformat.read(path, as_version=4)
    assert not any(cell.get("outputs") for cell in notebook.cells)
    nbclient.execute(notebook)
    nbformat.write(notebook, "executed.ipynb")
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
    assert any("image/png" in output.get("data", {}) for output in outputs)
    assert not [output for output in outputs if "warning" in output.get("text", "").lower()]


def test_a_browser_shows_markup_in_a_name_as_text(client, cli):
    need("chromium")
    name = "<img src=x onerror=\"document.title='run'\"><script>document.title='run'</script>"
    methods = [{"name": name, "objective": "mean_field"}, "optimal"]
    sweep.run(SMALL | {"name": "<i>n</i>", "methods": methods}, store="c.zarr", client=client)
    assert cli("report", "c.zarr")[0] == 0
    flags = ["--headless", "--disable-gpu", "--disable-quic", "--no-first-run", "--disable-sync"]
    flags += ["--disable-background-networking", "--disable-component-update"]
    flags += ["--user-data-dir=profile", *["--no-sandbox"] * (os.geteuid() == 0)]
    words = ["chromium", *flags, "--dump-dom", Path("c.html").absolute().as_uri()]
    page = subprocess.run(words, capture_output=True, text=True, check=True, timeout=90).stdout
    assert "<title>&lt;i&gt;n&lt;/i&gt;: ising-sweep report</title>" in page
    assert "<td>&lt;img src=x onerror=" in page
    assert (page.count("<img"), page.count("<script")) == (5, 0)
