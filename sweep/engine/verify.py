"""`sweep verify`: find damage, and recompute some cells to find drift."""

import contextlib
from dataclasses import dataclass, field, replace

import numpy as np

from sweep import checks
from sweep.arrays import Array
from sweep.cube import audit, curves, schema, store
from sweep.cube.layout import Layout
from sweep.cube.location import Location, StoreLike
from sweep.cube.lock import Lease
from sweep.cube.store import Cube
from sweep.engine.simulate import simulate
from sweep.errors import InputError
from sweep.methods.method import Method
from sweep.model.ensembles import Ensemble
from sweep.planning import cost, plan
from sweep.planning.blocks import Block, Column, Job
from sweep.planning.theory_pieces import stored_method
from sweep.workflow.spec import NUMERICAL_SCHEME, Experiment, Spec

# Samples are the same on all processors; the solvers agree to their tolerance.
RELATIVE_TOLERANCE = 5e-5
DEFAULT_CELLS = 16
DEFAULT_SECONDS = 60.0


@dataclass
class Verdict:
    """`damage` can be repaired. `drift` means that this installation gets other numbers."""

    checked: int = 0
    recomputed: int = 0
    marked: int = 0
    damage: list[str] = field(default_factory=list)
    drift: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)


def verify(
    store_: StoreLike,
    /,
    *,
    cells: int | None = None,
    repair: bool = False,
    workflow: Spec | None = None,
) -> Verdict:
    """Check every chunk, and recompute `cells` cells (by default 16, or a minute's worth).

    `workflow` supplies what a cube only names: a user's objective, or a matrix from a file.
    """
    count = DEFAULT_CELLS if cells is None else checks.integer(cells, "--cells", 0)
    location = Location.of(store_)
    cube = store.require(location)
    experiment, methods = _sources(cube, workflow)
    with Lease(location) if repair else contextlib.nullcontext() as lease:
        cube = store.require(location)
        damage = audit.audit(cube, extras=True)
        theory = [f"the theory of {name} is damaged" for name in curves.out_of_date(cube)[1]]
        sound = schema.is_final(damage.status) & ~damage.cells
        verdict = Verdict(
            int(schema.is_final(damage.status).sum()), damage=damage.findings + theory
        )
        if lease and verdict.damage:
            audit.repair(lease.ticket, cube, damage)
            stale, stamps = curves.out_of_date(cube)[0], cube.attribute("theory_stamps", {})
            kept = {name: stamp for name, stamp in stamps.items() if name not in stale}
            cube.commit(lease.ticket, theory_stamps=kept)
            verdict.marked = int(damage.cells.sum())
    known = np.array([name in methods for name in cube.layout.methods])
    if experiment is None or not known.all():
        verdict.notes.append(
            "cells with a user's own objective or matrix are recomputed only with --workflow"
        )
    if (scheme := cube.layout.settings["numerical_scheme"]) != NUMERICAL_SCHEME:
        verdict.notes.append(f"the cube has numerical scheme {scheme}, not {NUMERICAL_SCHEME}")
    if experiment:
        places = np.flatnonzero(sound & known[:, None])
        chosen = np.random.default_rng(0).choice(places, min(count, len(places)), replace=False)
        budget = DEFAULT_SECONDS if cells is None else np.inf
        for place in np.transpose(np.unravel_index(chosen, sound.shape)):
            budget -= _recompute(cube, experiment, methods, place, verdict)
            if budget < 0:
                break
    return verdict


def _sources(cube: Cube, workflow: Spec | None) -> tuple[Experiment | None, dict[str, Method]]:
    layout = cube.layout
    methods = {n: method for n in layout.methods if (method := stored_method(n, layout))}
    if workflow:
        sized = [e for e in workflow.experiments if e.n_spins == layout.n_spins]
        if not sized:
            raise InputError(f"the workflow does not have the cube's n_spins, {layout.n_spins}")
        plan.grown_layout(workflow, sized[0], cube)
        experiment = replace(plan.with_extras(sized[0], layout), keep=())
        return experiment, methods | {method.name: method for method in workflow.methods}
    return _stored_experiment(layout), methods


def _stored_experiment(layout: Layout) -> Experiment | None:
    settings = layout.settings
    if settings["ensemble"]["kind"] == "matrix":
        return None
    return Experiment(
        n_spins=layout.n_spins,
        ensemble=Ensemble(**settings["ensemble"]),
        **settings["sampler"],
        measures=layout.measures,
        edge_threshold=settings["edge_threshold"],
        keep=(),
    )


def _recompute(
    cube: Cube, experiment: Experiment, methods: dict[str, Method], place: Array, verdict: Verdict
) -> float:
    layout, (a, q, m, s) = cube.layout, place.tolist()
    job = Job(a, m, layout.alpha[a], methods[list(layout.methods)[m]])
    column = Column(q, s, layout.q_star[q], layout.seeds[s])
    fresh = simulate(experiment, Block((column,), (job,), 0), lambda *_: None).values
    verdict.recomputed += 1
    for name in ("status", *(v.name for v in schema.results(layout.measures))):
        with cube.location.errors("read"):
            old, new = float(cube.arrays[name][a, q, m, s]), float(fresh[name][0])
        close = np.isclose(new, old, rtol=RELATIVE_TOLERANCE, atol=1e-6, equal_nan=True)
        if not close and name != "iterations":
            verdict.drift.append(
                f"alpha={job.alpha:g}, q_star={column.q_star:g}, method={job.method.name}, "
                f"seed={column.seed}: {name} is {old:.8g} in the cube, and {new:.8g} now"
            )
            break
    sampling = cost.sampling_seconds(experiment, experiment.n_samples(job.alpha))
    return sampling + cost.solving_seconds(experiment, job.method, job.alpha)
