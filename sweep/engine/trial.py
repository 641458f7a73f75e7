"""Tries users' estimators on a small problem before any work, in the client and on the workers."""

import functools
import time
from collections.abc import Sequence

from sweep.compute.threads import using_cores
from sweep.engine import time_limit
from sweep.errors import InputError, SweepError
from sweep.inference.design import Design
from sweep.inference.reconstruct import trial
from sweep.methods.method import Method
from sweep.workflow.spec import Experiment

# After this long, each function is tried only once, whatever options it is swept over.
BUDGET_SECONDS = 10.0
# A trial that takes longer than this is not repeated on the workers, which only load the function.
QUICK_SECONDS = 5.0


def _small(method: Method, fields: bool) -> None:
    with using_cores(1):
        trial(method, fields)


def _at_full_size(method: Method, experiment: Experiment, alpha: float, q_star: float) -> None:
    with using_cores():
        couplings, fields = experiment.ensemble.model(experiment.n_spins, q_star, 0)
        samples = experiment.sampler.run(couplings, fields, experiment.n_samples(alpha), 0).samples
        trial(method, design=Design(samples, fields=fields is not None), q_star=q_star)


def _fault(attempt: "functools.partial[None]", method: Method, seconds: float | None) -> str | None:
    assert method.estimator is not None
    try:
        time_limit.call(attempt, seconds, method.estimator.load)
    except time_limit.OutOfTime:  # that is for its cells to report
        return None
    except SweepError as error:
        return str(error)
    return None


def in_the_client(
    methods: Sequence[Method], experiment: Experiment, alpha: float, q_star: float
) -> list[Method]:
    """Refuse an estimator that does not work. Returns those that workers can try quickly.

    One that fails on the small problem may only need the workflow's own size, so it is refused
    only if it fails there too, at this α and q*.
    """
    start, quick, limit = time.monotonic(), [], experiment.time_limit
    tried = set()
    for method in (method for method in methods if method.estimator):
        began = time.monotonic()
        if method.estimator in tried and began - start > BUDGET_SECONDS:
            continue
        small = functools.partial(_small, method, experiment.ensemble.has_fields)
        if _fault(small, method, limit):
            full = functools.partial(_at_full_size, method, experiment, alpha, q_star)
            if fault := _fault(full, method, limit):
                raise InputError(f"the method {method.name} failed its trial: {fault}")
        elif method.estimator not in tried and time.monotonic() - began < QUICK_SECONDS:
            quick.append(method)
        tried.add(method.estimator)
    return quick


def on_a_worker(
    methods: Sequence[Method], quick: Sequence[Method], experiment: Experiment
) -> str | None:
    """What stops this worker from running users' code that works in the client, if anything."""
    try:
        for method in methods:
            if method.estimator:
                method.estimator.load()
        if experiment.own_ensemble:
            experiment.ensemble.model(experiment.n_spins, 0.25, 0)
    except InputError as error:
        return str(error)
    except Exception as error:  # any other fault of a draw is its cells' to report
        if "ModuleNotFoundError" in str(error):
            return str(error)
    for method in quick:
        small = functools.partial(_small, method, experiment.ensemble.has_fields)
        if (
            fault := _fault(small, method, experiment.time_limit)
        ) and "ModuleNotFoundError" in fault:
            return f"{method.name}: {fault}"
    return None
