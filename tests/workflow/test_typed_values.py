"""Values and names as people type them."""

import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import sweep
from sweep import checks
from tests.support import SMALL, command

GRID = SMALL | {"methods": ["optimal"], "seeds": 1}
BARE = {key: value for key, value in GRID.items() if key not in ("alpha", "q_star")}


@given(st.integers(1, 999_999), st.integers(-12, 3))
def test_a_short_decimal_is_one_point_in_either_precision(digits, exponent):
    value = float(f"{digits}e{exponent}")
    assert checks.rounded(float(np.float32(value))) == checks.rounded(value) == value


def test_single_precision_adds_no_second_point(client):
    thirds = np.linspace(2, 3, 4)
    sweep.run(GRID | {"q_star": 0.3, "alpha": thirds}, client=client)
    single = {"q_star": np.float32(0.3), "alpha": thirds.astype(np.float32)}
    cube = sweep.run(GRID | single, client=client)
    assert (cube.q_star.values.tolist(), cube.sizes["alpha"]) == ([0.3], 4)
    assert cube.sel(alpha=thirds[1], method="nearest", tolerance=1e-9).n_samples == 37


def test_a_point_that_was_stored_in_single_precision_is_not_added_again(client, monkeypatch):
    with monkeypatch.context() as patch:  # as in release 0.1.0
        patch.setattr(checks, "rounded", lambda value: float(f"{value:.12g}"))
        sweep.run(GRID | {"q_star": np.float32(0.3)}, client=client)
    cube = sweep.run(GRID | {"q_star": np.float32(0.3), "seeds": 2}, client=client)
    assert (cube.q_star.values.tolist(), bool(cube.status.all())) == ([0.300000011921], True)


def test_two_unnamed_workflows_are_told_that_they_share_a_store(client):
    unnamed = {key: value for key, value in GRID.items() if key != "name"}
    sweep.run(unnamed, client=client)
    with pytest.raises(sweep.InputError, match='without a name all share this store.*"name"'):  # noqa: RUF043
        sweep.run(unnamed | {"n_spins": 12}, client=client)


def test_numbers_of_samples_and_beta_stand_in_for_alpha_and_q_star(client):
    given = {"n_spins": [9, 16], "n_samples": [50, 70], "beta": [0.1, 0.3], "ensemble": "lattice"}
    cube = sweep.run(BARE | given, client=client)
    np.testing.assert_allclose(cube.q_star, 4 * np.array([0.1, 0.3]) ** 2)
    assert cube.beta.values.tolist() == [0.1, 0.3]
    for size in (9, 16):
        one = cube.sel(n_spins=size)
        assert one.n_samples[
            (one.status == 1).any(["q_star", "method", "seed"])
        ].values.tolist() == [50, 70]
    for twice in ({"alpha": 2}, {"q_star": 1}):
        with pytest.raises(sweep.InputError, match="not both"):
            sweep.Spec.load(BARE | given | twice)


WORKFLOW = """name: {name}
n_spins: 8
alpha: 4
q_star: 0.25
methods: [{{name: größe, preset: optimal}}]
"""


@pytest.mark.parametrize("name", ["Zürich", "größe€", "Ré“sumé”"])
def test_a_name_is_kept_in_windows_1252(name):
    Path("w.yaml").write_bytes(WORKFLOW.format(name=name).encode("cp1252"))
    assert sweep.Spec.load("w.yaml").store == f"results/{name}.zarr"


def test_a_stray_byte_does_not_garble_the_names_and_another_code_page_is_refused():
    text = WORKFLOW.format(name="Zürich")
    Path("w.yaml").write_bytes(text.encode() + "# 5 × 5\n".encode("cp1252"))
    assert sweep.Spec.load("w.yaml").store == "results/Zürich.zarr"
    for encoding, name in (("cp1251", "Москва"), ("gbk", "café"), ("shift_jis", "東京")):
        Path("w.yaml").write_bytes(f"name: {name}".encode(encoding))
        with pytest.raises(sweep.InputError, match=r"line 1: .* save the file as UTF-8"):
            sweep.Spec.load("w.yaml")


def test_a_workflow_that_was_pasted_from_a_web_page_reads_as_typed():
    text = WORKFLOW.format(name="a")
    Path("w.yaml").write_text("```yaml\n" + text.replace(": ", ":\xa0") + "```\n", "utf-8")
    assert sweep.Spec.load("w.yaml").methods[0].name == "größe"


@pytest.mark.parts
def test_names_beyond_ascii_work_in_an_ascii_locale():
    Path("α.yaml").write_text(WORKFLOW.format(name="größe-α"), encoding="utf-8")
    ascii_only = os.environ | {"LC_ALL": "C", "PYTHONUTF8": "0", "PYTHONCOERCECLOCALE": "0"}
    store = "results/größe-α.zarr"
    for words in (
        ("run", "α.yaml"),
        ("status", store),
        ("plot", store),
        ("report", store),
        ("export", store, "--out", "α.csv"),
    ):
        done = command(*words, env=ascii_only)
        assert done.returncode == 0, done.stderr
    code = f"import sweep; sweep.run({GRID | {'name': 'β'}!a})"
    assert subprocess.run([sys.executable, "-c", code], env=ascii_only, check=False).returncode == 0
    assert sweep.status("results/β.zarr")["done"] == 1
    assert sweep.open_cube(store).method.item() == "größe"
    assert "größe" in Path("α.csv").read_text(encoding="utf-8")
