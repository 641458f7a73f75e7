"""Random growth, copying, mixing, deleting, truncating and repair never show a wrong value."""

import contextlib
import random
import shutil
import tempfile
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from hypothesis import HealthCheck, Phase, settings
from hypothesis import strategies as st
from hypothesis.stateful import (
    RuleBasedStateMachine,
    initialize,
    invariant,
    rule,
    run_state_machine_as_test,
)

import sweep
from sweep.engine.verify import verify
from tests.support import FULL

GRID = {"alpha": [0.5, 3, 8], "methods": ["mean_field", "optimal_l2"], "seeds": [0, 1, 2]}
WHOLE = FULL | {"n_spins": 6, "keep": ["rows", "couplings", "samples"]} | GRID
PARTS = st.fixed_dictionaries(
    {key: st.lists(st.sampled_from(values), min_size=1, max_size=2) for key, values in GRID.items()}
).map(lambda part: {key: list(dict.fromkeys(values)) for key, values in part.items()})
SIDES = st.sampled_from([0, 1])
SEEDS = st.integers(0, 2**16)


def assert_right_or_refused(cube, fresh):
    """Each variable on its own, since one that is refused must not hide another that is wrong."""
    right = fresh.sel({dim: cube[dim] for dim in cube.status.dims})
    right = right.isel(sample=slice(cube.sizes["sample"]))
    final = cube.status.isin([1, 2])
    assert ((cube.status == right.status) | ~final).all()
    for name in (
        "epsilon",
        "R_sem",
        "relative_error",
        "energy_drift",
        "q_row",
        "couplings",
        "samples",
    ):
        with contextlib.suppress(sweep.StoreError):
            values = cube[name].variable.compute(scheduler="synchronous")
            same = (values == right[name].variable) | (
                values.isnull() & right[name].variable.isnull()
            )
            assert (same | ~final.variable).all(), name
    for name in ("epsilon_theory", "epsilon_limit"):
        assert (np.isclose(cube[name], right[name]) | cube[name].isnull()).all(), name


def machine(client, fresh):
    class TwoCopies(RuleBasedStateMachine):
        def __init__(self):
            super().__init__()
            folder = Path(tempfile.mkdtemp(dir="."))
            self.stores, self.handle, self.touched = [folder / "a", folder / "b"], None, None

        def files(self, side):
            """But for the lock, and for the spare root, without which a lost root is final."""
            store = self.stores[side]
            found = (p.relative_to(store) for p in store.rglob("*") if p.is_file())
            return sorted(p for p in found if p.parts[0] != "_sweep")

        def chosen(self, side, seed, share):
            rng, files = random.Random(seed), self.files(side)
            folders = sorted({p.parts[0] for p in files})
            if rng.random() < 0.5:  # whole variables, or single files
                folders = rng.sample(folders, max(1, int(share * len(folders))))
                return [p for p in files if p.parts[0] in folders]
            return rng.sample(files, max(1, int(share * len(files))))

        @initialize(first=PARTS, second=PARTS, third=PARTS)
        def grow_apart(self, first, second, third):
            self.grow(0, first)
            self.copy(1)
            self.grow(0, second)
            self.grow(1, third)

        @rule(side=SIDES, part=PARTS)
        def grow(self, side, part):
            with contextlib.suppress(sweep.StoreError):
                self.handle = sweep.run(WHOLE | part, store=self.stores[side], client=client)
            self.touched = side

        @rule(side=SIDES)
        def copy(self, side):
            shutil.rmtree(self.stores[side], ignore_errors=True)
            shutil.copytree(self.stores[1 - side], self.stores[side])
            self.touched = side

        @rule(side=SIDES, seed=SEEDS, share=st.sampled_from([0.02, 0.5, 0.95, 1]))
        def mix(self, side, seed, share):
            for file in self.chosen(1 - side, seed, share):
                (self.stores[side] / file).parent.mkdir(parents=True, exist_ok=True)
                shutil.copy(self.stores[1 - side] / file, self.stores[side] / file)
            self.touched = side

        @rule(side=SIDES, seed=SEEDS, truncate=st.booleans())
        def harm(self, side, seed, truncate):
            for file in self.chosen(side, seed, 0.03):
                path = self.stores[side] / file
                data = path.read_bytes()
                path.write_bytes(data[: seed % (len(data) or 1)]) if truncate else path.unlink()
            self.touched = side

        @rule(side=SIDES)
        def repair(self, side):
            verify(self.stores[side], cells=0, repair=True)
            assert verify(self.stores[side], cells=0).damage == []
            self.touched = side

        @invariant()
        def no_wrong_value_is_shown(self):
            if self.touched is not None:
                with contextlib.suppress(sweep.StoreError):
                    assert_right_or_refused(sweep.open_cube(self.stores[self.touched]), fresh)
                assert_right_or_refused(self.handle, fresh)

        def teardown(self):
            if self.touched is not None:
                verify(store := self.stores[self.touched], cells=0, repair=True)
                again = sweep.run(WHOLE, store=store, client=client)
                xr.testing.assert_equal(again.drop_vars("seconds").load(), fresh)

    return TwoCopies


@pytest.mark.parts
@pytest.mark.parametrize("examples", [3, pytest.param(60, marks=pytest.mark.slow)])
@pytest.mark.timeout(3000)
def test_no_handling_shows_a_wrong_value_and_a_rerun_equals_a_fresh_cube(examples, client):
    fresh = sweep.run(WHOLE, store="fresh", client=client).drop_vars("seconds").load()
    chosen = settings(
        max_examples=examples,
        stateful_step_count=8,
        phases=[Phase.generate],
        suppress_health_check=list(HealthCheck),
    )
    run_state_machine_as_test(machine(client, fresh), settings=chosen)
