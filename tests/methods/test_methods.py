import pickle
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import sweep
from sweep.methods.custom import CustomObjective
from sweep.methods.method import as_method, expand
from sweep.methods.objectives import InteractionScreening, Pseudolikelihood, Quadratic
from tests import objectives, oracles


@pytest.mark.parametrize(
    ("objective", "loss"),
    [
        (Pseudolikelihood(), oracles.LOSSES["pseudolikelihood"]),
        (InteractionScreening(), oracles.LOSSES["interaction_screening"]),
        (Quadratic(0.7), oracles.quadratic(0.7)),
    ],
)
def test_built_in_objectives_are_the_formulae_and_pass_the_users_checks(objective, loss):
    k = np.linspace(-30, 30, 101)
    for ours, theirs in zip((objective.rho, objective.drho, objective.d2rho), loss, strict=True):
        np.testing.assert_allclose(ours(k), theirs(k), rtol=1e-12)
    np.testing.assert_allclose(objective.drho(k.astype(np.float32)), loss[1](k), 1e-5, 2e-7)
    assert CustomObjective(objective).name == type(objective).__name__


def test_a_name_does_not_change_when_its_list_grows():
    def names(deltas, **more):
        return [m.name for m in expand({"objective": "quadratic", "delta": deltas, **more})]

    assert names(0.4) == names([0.4]) == names([0.4, 1])[:1] == ["quadratic(delta=0.4)"]
    assert names([1, 2], name="mine", gamma=3) == ["mine(delta=1)", "mine(delta=2)"]


def test_a_preset_can_be_varied():
    method = as_method({"preset": "optimal_l2", "delta": 5, "symmetrize": True})
    assert (method.name, method.gamma) == ("optimal_l2(delta=5, symmetrize=true)", "match")


def broken(**functions):
    return type("Mine", (objectives.Parabola,), {k: staticmethod(f) for k, f in functions.items()})


@pytest.mark.parametrize(
    ("objective", "message"),
    [
        (broken(drho=lambda k: 2 * k - 2.02), "drho is not the derivative of rho"),
        (broken(d2rho=lambda k: 1.0), "d2rho is not the derivative of drho"),
        (broken(rho=lambda k: -np.sin(k), drho=lambda k: -np.cos(k), d2rho=np.sin), "not convex"),
        (broken(rho=lambda k: k**2, drho=lambda k: 2 * k), r"drho\(0\) must be negative"),
        (broken(rho=lambda k: -k, drho=lambda k: -1, d2rho=lambda k: 0), "linear"),
        (broken(rho=np.log), "rho is not finite"),
        (broken(rho=float), "must take NumPy arrays"),
        (type("Bare", (), {"rho": abs}), "needs the methods drho, d2rho"),
        ("no_such_module:Thing", "cannot import"),
    ],
)
def test_a_users_objective_is_checked_up_front(objective, message):
    with pytest.raises(sweep.InputError, match=message):
        as_method({"objective": objective})


def test_a_users_objective_travels_without_its_module():
    code = "import pickle, sys, numpy; print(pickle.load(sys.stdin.buffer).drho(numpy.zeros(1)))"
    data = pickle.dumps(CustomObjective(objectives.Huber))
    hidden = "import sys; sys.modules['tests'] = None; "
    done = subprocess.run([sys.executable, "-c", hidden + code], input=data, capture_output=True)
    assert done.stdout.strip() == b"[-1.]"


def test_a_name_shows_each_objective_of_a_list_and_one_that_replaces_a_presets():
    both = {"objective": ["pseudolikelihood", "mean_field"], "gamma": 2}
    assert [m.name for m in expand(both)] == ["pseudolikelihood(gamma=2)", "mean_field(gamma=2)"]
    assert expand(both | {"name": "a"})[1].name == "a(objective=mean_field)"
    (changed,) = expand({"preset": "pseudolikelihood_l2", "objective": "mean_field"})
    assert changed.name == "pseudolikelihood_l2(objective=mean_field)"


def test_modules_of_one_name_beside_two_workflows_stay_apart():
    for folder, delta in (("a", 1), ("b", 3), ("a", 12.5)):
        Path(folder).mkdir(exist_ok=True)
        Path(folder, "twin.py").write_text(
            "class Q:\n"
            f"    def rho(self, k): return k * (k - 2 * {delta})\n"
            f"    def drho(self, k): return 2 * (k - {delta})\n"
            "    def d2rho(self, k): return 2\n"
        )
        (method,) = expand("twin:Q", Path(folder))
        for objective in (method.custom, pickle.loads(pickle.dumps(method.custom))):
            assert objective.drho(np.zeros(1)) == -2 * delta
