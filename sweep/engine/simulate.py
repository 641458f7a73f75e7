"""The science of a block: draw, sample, reconstruct, measure. It knows no cluster or store."""

import itertools
import math
import time
from collections.abc import Callable
from typing import Any

import numpy as np

from sweep.arrays import Array, Floats
from sweep.cube import schema
from sweep.cube.cells import Cells
from sweep.cube.schema import Status
from sweep.errors import SweepError, describe
from sweep.inference import measures
from sweep.inference.design import Design, RowState
from sweep.inference.q_star import point_estimate
from sweep.inference.reconstruct import reconstruct
from sweep.methods.method import Method
from sweep.model import sampler
from sweep.planning.blocks import Block, Column
from sweep.workflow.spec import Experiment

# Takes a variable of schema.BULK by name, with its position and its values.
Keeper = Callable[[str, tuple[int, ...], Array], None]


def failed(experiment: Experiment, block: Block, reason: str) -> Cells:
    """Cells with no results, all failed for one reason."""
    variables = (
        *schema.results(experiment.measures),
        *schema.RECORDS,
        *schema.kept(schema.ROWS, experiment.keep),
    )
    rows = (len(block), experiment.n_spins)
    values = {v.name: np.full(rows[: 1 + ("row" in v.dims)], v.fill, v.dtype) for v in variables}
    values["status"][:] = Status.FAILED
    values["reason"] = np.full(len(block), reason, object)
    return Cells(block.index(), values)


def simulate(experiment: Experiment, block: Block, keep: Keeper) -> Cells:
    """A cell that raises is failed with the reason; only the store's errors pass through."""
    cells = failed(experiment, block, "")
    for number, column in enumerate(block.columns):
        span = slice(number * len(block.jobs), (number + 1) * len(block.jobs))
        out = {name: value[span] for name, value in cells.values.items()}
        try:
            _column(experiment, block, column, out, keep)
        except SweepError:
            raise
        except Exception as error:
            out["reason"][out["status"] == Status.FAILED] = f"sampling: {describe(error)}"
    cells.values["checksum"] = schema.checksum(cells.values, experiment.measures)
    return cells


def _column(
    experiment: Experiment, block: Block, column: Column, out: dict[str, Array], keep: Keeper
) -> None:
    clock = time.perf_counter()
    q, s, q_star, seed = column
    true = experiment.ensemble.draw(experiment.n_spins, q_star, seed)
    most = experiment.n_samples(max(job.alpha for job in block.jobs))
    chains = sampler.run(true, most, seed, experiment.sweeps, experiment.replicas)
    keep("true_couplings", (q, s), true)
    share = (time.perf_counter() - clock) / len(block.jobs)
    for a, jobs in itertools.groupby(enumerate(block.jobs), lambda pair: pair[1].alpha_index):
        clock, design = time.perf_counter(), None
        for row, job in jobs:
            if design is None:
                samples = chains.samples[: experiment.n_samples(job.alpha)]
                design, drift = Design(samples), chains.drift(len(samples))
                keep("samples", (a, q, s), samples)
            try:
                result, couplings = _cell(experiment, design, job.method, q_star, true)
            except Exception as error:
                result = {"status": Status.FAILED, "reason": describe(error)}
            if result["status"] != Status.FAILED:
                keep("couplings", (a, q, job.method_index, s), couplings)
            clock, started = time.perf_counter(), clock
            result |= {"seconds": share + clock - started, "energy_drift": drift}
            for name in result.keys() & out.keys():
                out[name][row] = result[name]


def _cell(
    experiment: Experiment, design: Design, method: Method, q_star: float, true: Floats
) -> tuple[dict[str, Any], Floats]:
    if method.estimate_q_star:
        q_star = point_estimate(design, method.estimate_q_star).value
    found = reconstruct(design, method, q_star)
    states = np.bincount(found.state, minlength=len(RowState))
    if unfinished := states[RowState.FAILED] + states[RowState.OPEN]:
        reason = f"the solver did not converge on {unfinished} of {design.n_spins} rows"
        return {"status": Status.FAILED, "reason": reason}, found.couplings
    by_row = measures.overlaps(found.couplings, true)
    result: dict[str, Any] = {f"{name}_row": values for name, values in by_row.items()}
    uniform = (found.gamma == found.gamma[0]).all()  # a mean of equal values may round
    result |= {
        "status": Status.NO_SOLUTION if states[RowState.NO_SOLUTION] else Status.DONE,
        "rows_without_solution": states[RowState.NO_SOLUTION],
        "gamma": found.gamma[0] if uniform else found.gamma.mean(),
        "gamma_row": found.gamma,
        "delta_used": found.delta,
        "q_star_used": q_star if method.needs_q_star else math.nan,
        "iterations": found.iterations.max(),
    }
    if result["status"] == Status.DONE:
        for name, values in by_row.items():
            result[name], result[f"{name}_sem"] = measures.mean_and_error(values)
        for name in experiment.measures:
            result[name] = measures.measure(name, found.couplings, true, experiment.edge_threshold)
    return result, found.couplings
