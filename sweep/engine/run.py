"""A run from start to end: check everything, then fill the cube of each size."""

import math
import os
import time
import warnings
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import xarray as xr

from sweep import checks
from sweep.background import stopping_on_signals
from sweep.clusters.machine import check_memory
from sweep.cube.location import Location, StoreLike
from sweep.cube.lock import Lease
from sweep.cube.reading import open_cube
from sweep.cube.schema import BULK, ROWS
from sweep.engine.fill_cube import CubeFiller
from sweep.errors import InputError, SweepWarning, TryAgain
from sweep.logs import logging_to_stderr
from sweep.planning import cost, plan
from sweep.workflow import profiles
from sweep.workflow.keys import MAX_SEEDS
from sweep.workflow.spec import Experiment, Spec

if TYPE_CHECKING:
    from sweep.clusters.connection import Cluster
    from sweep.engine.compute_cells import CellComputer


@dataclass(frozen=True)
class Outcome:
    """`failed` counts this workflow's cells only."""

    location: Location
    failed: int


class Run:
    """Checks everything that it can when it is made; `execute` then does the work."""

    def __init__(
        self,
        spec: Spec,
        *,
        store: StoreLike | None = None,
        client: Any = None,
        cluster: str | os.PathLike[str] | None = None,
        profile: str | None = None,
        workers: int | None = None,
        max_time: float | str | None = None,
        add_seeds: int = 0,
    ) -> None:
        limit = math.inf if max_time is None else checks.duration(max_time, "--max-time")
        self._deadline = time.monotonic() + limit
        self.spec, self._client = spec, client
        add_seeds = checks.integer(add_seeds, "--add-seeds", 0, MAX_SEEDS)
        if add_seeds and spec.target:
            raise InputError("this workflow's target decides its seeds; raise `max` instead")
        if client is None:
            self.profile = profiles.load(cluster, profile, workers)
        elif cluster or profile or workers or not hasattr(client, "get_executor"):
            raise InputError("give either a distributed.Client, or a cluster, profile and workers")
        elif client.status != "running" or client.asynchronous:
            raise InputError("the client must be running and synchronous; make a new Client")
        else:
            self.profile = profiles.Profile(kind="client", wait=math.inf)
        self.places = plan.locate(spec, None if store is None else Location.of(store).name)
        self.additions = plan.seeds_to_add(spec, self.places, add_seeds)
        if self.profile.kind == "local":
            for experiment in spec.experiments:
                check_memory(cost.task_bytes(experiment, max(spec.alpha)))
        self.job_script: str | None = None
        if self.profile.options or self.profile.kind not in ("local", "client"):
            from sweep.clusters import managers

            self.job_script = managers.check(self.profile)
        self._lease: Lease | None = None
        self._cluster: Cluster | None = None

    def _check(self) -> None:
        if self._lease:
            self._lease.check()
        if time.monotonic() > self._deadline:
            raise TryAgain("--max-time was reached")

    def execute(self) -> list[Outcome]:
        if self.job_script:
            from sweep.clusters import managers

            managers.check_commands(self.profile)
        with logging_to_stderr(), stopping_on_signals():
            try:
                work = zip(self.places, self.additions, strict=True)
                return [self._fill(*place, add_seeds) for place, add_seeds in work]
            finally:
                if self._cluster:
                    self._cluster.close()

    def _fill(self, experiment: Experiment, location: Location, add_seeds: int) -> Outcome:
        with Lease(location) as lease:
            self._lease = lease
            filler = CubeFiller(lease.ticket, self.spec, experiment, add_seeds)
            failed = filler.run(self.profile.kind, lambda: self._connect(lease))
        return Outcome(location, failed)

    def _connect(self, lease: Lease) -> "CellComputer":
        # Imported only now, which a run with nothing to do is spared.
        from sweep.clusters.connection import Cluster
        from sweep.engine.compute_cells import CellComputer

        self._cluster = self._cluster or Cluster(self.profile, self._client, self._check)
        return CellComputer(self._cluster, lease.ticket, self.spec.methods)


def run(
    spec: Any,
    *,
    store: StoreLike | None = None,
    client: Any = None,
    cluster: str | os.PathLike[str] | None = None,
    profile: str | None = None,
    workers: int | None = None,
    max_time: float | str | None = None,
    add_seeds: int = 0,
) -> xr.Dataset:
    """Compute what the cube lacks, annotate it with the theory, and return it.

    `spec` is a workflow's path, a mapping or a `Spec`. Without a `client`, a cluster is started
    as `sweep run` would start it, and only if there is work. Failed cells give a SweepWarning.
    A run that stops early raises TryAgain, and the same call continues it.
    """
    job = Run(
        Spec.load(spec),
        store=store,
        client=client,
        cluster=cluster,
        profile=profile,
        workers=workers,
        max_time=max_time,
        add_seeds=add_seeds,
    )
    outcomes = job.execute()
    for outcome in outcomes:
        if outcome.failed:
            text = f"{outcome.failed:,} cells failed; `sweep status {outcome.location}` says why"
            warnings.warn(text, SweepWarning, stacklevel=2)
    stores = [outcome.location.url for outcome in outcomes]
    cube = open_cube(stores if len(stores) > 1 else stores[0])
    for name in cube.data_vars.keys() - {variable.name for variable in (*ROWS, *BULK)}:
        cube.variables[name].load(scheduler="synchronous")
    return cube
