"""`--dry-run`: what a run would do and cost. It writes nothing and starts nothing."""

import math

from sweep.clusters import capacity
from sweep.cube import store
from sweep.engine.run import Run
from sweep.planning import cost, shards, theory_pieces
from sweep.planning.blocks import Schedule
from sweep.units import clock, format_bytes


def estimates(run: Run) -> list[dict[str, float]]:
    """For each cube: cells, tasks, workers, seconds, and bytes of memory and of disk."""
    spec, profile, speed = run.spec, run.profile, cost.relative_speed()
    found = []
    for (experiment, location), add_seeds in zip(run.places, run.additions, strict=True):
        cube = store.find(location)
        now = shards.make_plan(spec, experiment, cube, run.shard, add_seeds, run.recompute)
        stale = theory_pieces.due(cube, now.layout, spec.methods)
        stale = run.shard.theory(stale, now.layout) if run.shard else stale
        theory = [piece.seconds for piece in theory_pieces.pieces(now.layout, stale)]
        cores = capacity.cores(profile)
        schedule = Schedule(now.layout, cost.Costs(now.experiment), spec.methods, now.todo, cores)
        alphas = spec.alpha_at(experiment)
        memory = cost.task_bytes(experiment, max(alphas))
        demand = capacity.Demand(schedule.n_blocks, len(theory), schedule.longest, memory)
        shape = capacity.shape(profile, demand)
        workers, slots = shape.workers, shape.slots
        gain = capacity.thread_gain(shape.threads, schedule.longest)
        work = schedule.seconds + sum(theory)
        seconds = max(work / slots, schedule.longest) / gain
        if schedule.cells and any(m.estimate_q_star == "calibration" for m in spec.methods):
            seconds += sum(cost.calibration_seconds(experiment, alpha) for alpha in alphas)
        found.append(
            {
                "cells": schedule.cells,
                "total": math.prod(now.layout.shape),
                "tasks": schedule.n_blocks + len(theory),
                "workers": workers,
                "core_seconds": work / speed,
                "seconds": seconds / speed + cost.START_SECONDS * bool(schedule.cells or stale),
                "memory": memory,
                "disk": schedule.cells * cost.cell_bytes(now.layout) + 1e5 * (cube is None),
            }
        )
    return found


def describe_run(run: Run) -> str:
    lines = []
    unknown = [method.name for method in run.spec.methods if not method.row_wise]
    for (_, location), e in zip(run.places, estimates(run), strict=True):
        more = "; more if the target is not met" * bool(run.spec.target)
        lines += [
            f"store    {location}",
            f"cells    {e['cells']:,} to do, of {e['total']:,}, in {e['tasks']:,} tasks{more}",
            f"time     about {clock(e['seconds'])} on {e['workers']} {run.profile.kind} worker(s)"
            f" ({clock(e['core_seconds'])} of one core like this machine's)",
            f"memory   about {format_bytes(int(e['memory']))} for each running task",
            f"disk     about {format_bytes(int(e['disk']))} more",
        ]
    if unknown:
        names = ", ".join(unknown[:6]) + ", ..." * (len(unknown) > 6)
        lines.append(f"note     the time is a guess for {names}; a run measures it")
    return "\n".join(lines + (["", "job script:", run.job_script] if run.job_script else []))
