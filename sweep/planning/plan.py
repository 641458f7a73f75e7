"""What a workflow asks of a cube, and what the cube lacks."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from sweep.arrays import Array, Mask
from sweep.cube import cells, store
from sweep.cube.layout import Layout
from sweep.cube.location import Location
from sweep.cube.schema import Status, is_final
from sweep.cube.store import Cube
from sweep.errors import InputError
from sweep.inference.measures import EDGES
from sweep.planning import cost
from sweep.units import format_bytes
from sweep.workflow.keys import MAX_SEEDS, SeedTarget
from sweep.workflow.spec import Experiment, Spec, check_cells


@dataclass(frozen=True)
class Plan:
    """The cube as it must grow. Masks and `status` have the shape of `layout`.

    `wanted` cells are the workflow's, and `spare` ones are beyond its target's need. Others
    come from earlier workflows, and are left as they are. `off_target` counts the points with
    results whose standard error does not meet the target.
    """

    layout: Layout
    experiment: Experiment
    status: Array
    wanted: Mask
    spare: Mask
    off_target: int

    @property
    def todo(self) -> Mask:
        return self.wanted & ~is_final(self.status)


def _positions(axis: Any, values: Any) -> Array:
    position = {value: index for index, value in enumerate(axis)}
    return np.array([position[value] for value in values], np.int64)


def _padded(cube: Cube | None, name: str, layout: Layout) -> Array:
    whole = np.zeros(layout.shape, np.int8 if name == "status" else float)
    if cube:
        whole[tuple(slice(n) for n in cube.layout.shape)] = cells.read(cube, name)
    return whole


def grown_layout(spec: Spec, experiment: Experiment, cube: Cube | None) -> Layout:
    """Refuses a workflow that conflicts with the cube, or that is beyond a limit."""
    if cube and not set(EDGES) & set(experiment.measures):
        experiment = replace(experiment, edge_threshold=cube.layout.settings["edge_threshold"])
    layout = Layout(
        settings=experiment.settings(),
        keep=experiment.keep,
        measures=experiment.measures,
        alpha=spec.alpha,
        q_star=spec.q_star,
        methods={method.name: method.definition() for method in spec.methods},
        seeds=spec.seeds,
        targeted=spec.target is not None,
    )
    layout = cube.layout.extended(layout, cube.location) if cube else layout
    check_cells([*layout.shape[:3], max(layout.shape[3], spec.target.max if spec.target else 0)])
    if (needed := cost.task_bytes(experiment, max(spec.alpha))) > cost.MAX_TASK_BYTES:
        raise InputError(
            f"a task would need about {format_bytes(needed)} of memory, above the limit of "
            f"{format_bytes(cost.MAX_TASK_BYTES)}; lower n_spins or alpha"
        )
    return layout


def make(spec: Spec, experiment: Experiment, cube: Cube | None, add_seeds: int = 0) -> Plan:
    """Seeds are added only if nothing is pending."""
    layout = grown_layout(spec, experiment, cube)
    points = (
        _positions(layout.alpha, spec.alpha),
        _positions(layout.q_star, spec.q_star),
        _positions(layout.methods, (method.name for method in spec.methods)),
    )
    needs: Any = True
    off_target = 0
    seeds = tuple(dict.fromkeys((*spec.seeds, *layout.added_seeds)))
    if spec.target:
        known = set(layout.seeds)
        count = next((s for s in range(spec.target.max) if s not in known), spec.target.max)
        grid = np.ix_(*points, _positions(layout.seeds, range(count)))
        status, epsilon = (_padded(cube, name, layout)[grid] for name in ("status", "epsilon"))
        needed, missed = seeds_needed(spec.target, status, epsilon)
        off_target = int(missed.sum())
        layout = layout.with_seeds(range(int(needed.max())))
        seeds = tuple(sorted(layout.seeds))
        needs = np.array(seeds) < needed[..., None]
    wanted, spare = np.zeros(layout.shape, bool), np.zeros(layout.shape, bool)
    grid = np.ix_(*points, _positions(layout.seeds, seeds))
    wanted[grid], spare[grid] = needs, np.logical_not(needs)
    status = _padded(cube, "status", layout)
    if add_seeds and not (wanted & (status == Status.PENDING)).any():
        assert cube is not None
        first = max(layout.seeds) + 1
        if len(layout.seeds) + add_seeds > MAX_SEEDS or first + add_seeds >= 2**63:
            raise InputError(f"--add-seeds would go beyond the limit of {MAX_SEEDS:,} seeds")
        new = range(first, first + add_seeds)
        layout = replace(layout.with_seeds(new), added_seeds=(*layout.added_seeds, *new))
        check_cells(layout.shape)
        status = _padded(cube, "status", layout)
        wanted, spare = (np.pad(m, [(0, 0)] * 3 + [(0, add_seeds)]) for m in (wanted, spare))
        wanted[np.ix_(*points, np.arange(-add_seeds, 0))] = True
    return Plan(layout, with_extras(experiment, layout), status, wanted, spare, off_target)


def with_extras(experiment: Experiment, layout: Layout) -> Experiment:
    """Extras that the cube has are kept up, even if this workflow no longer lists them."""
    threshold = layout.settings["edge_threshold"]
    return replace(experiment, keep=layout.keep, measures=layout.measures, edge_threshold=threshold)


def seeds_to_add(spec: Spec, places: Sequence[tuple[Experiment, Location]], more: int) -> list[int]:
    """What `--add-seeds` adds to each size's cube. None grows while another is unfinished."""
    if not more or len(places) == 1:
        return [more] * len(places)
    plans = [make(spec, experiment, store.find(location)) for experiment, location in places]
    added = [len(plan.layout.added_seeds) for plan in plans]
    pending = any((plan.wanted & (plan.status == Status.PENDING)).any() for plan in plans)
    goal = max(added) + (0 if pending or min(added) < max(added) else more)
    return [goal - count for count in added]


def seeds_needed(target: SeedTarget, status: Array, epsilon: Array) -> tuple[Array, Mask]:
    """How many seeds each point needs, as far as the results along the last axis tell.

    The count grows in steps, each decided by the seeds before it alone. So the outcome does
    not depend on where earlier runs were stopped. The mask is of points that miss the target.
    """
    done = status == Status.DONE
    value = np.where(done, epsilon, 0.0)
    sums = [np.cumsum(x, axis=-1) for x in (is_final(status), done, value, value**2)]
    needed = np.full(status.shape[:-1], min(target.min, target.max))
    while True:
        last = np.minimum(needed, status.shape[-1])[..., None] - 1
        final, n, total, squares = (np.take_along_axis(s, last, -1)[..., 0] for s in sums)
        with np.errstate(all="ignore"):
            shortfall = (squares - total**2 / n) / (n * (n - 1)) / target.target_sem**2
        grow = (final == needed) & (n > 1) & (shortfall > 1) & (needed < target.max)
        if not grow.any():
            return needed, (n > 0) & ~(shortfall <= 1)
        more = np.ceil(needed * np.minimum(np.where(grow, shortfall, 1), 2))
        needed = np.minimum(more, target.max).astype(np.int64)


def locate(spec: Spec, override: str | None) -> list[tuple[Experiment, Location]]:
    """Each size with its store, all checked before any is touched."""
    places = list(zip(spec.experiments, map(Location.of, spec.stores(override)), strict=True))
    for experiment, location in places:
        grown_layout(spec, experiment, store.find(location))
    return places
