"""One round of a run: the cells of a plan, and any theory that is due, on the cluster."""

import contextlib
import itertools
from collections.abc import Iterable, Sequence

import numpy as np

from sweep import provenance
from sweep.arrays import Mask
from sweep.clusters import machine, managers
from sweep.clusters.connection import Cluster
from sweep.clusters.machine import local_shape
from sweep.cube import schema
from sweep.cube.lock import Ticket
from sweep.cube.store import Cube
from sweep.engine import on_worker
from sweep.engine.annotate import Annotation
from sweep.engine.progress import Progress
from sweep.engine.submit_tasks import Dispatcher, check_workers
from sweep.engine.write_results import ResultWriter
from sweep.errors import InputError
from sweep.logs import log
from sweep.methods.method import Method
from sweep.planning import cost
from sweep.planning.blocks import Block, Schedule
from sweep.planning.theory_pieces import Piece
from sweep.units import clock
from sweep.workflow.spec import Experiment

# Theory this cheap goes first, so that a partly filled cube has its curves.
EARLY_THEORY_SECONDS = 15.0


class CellComputer:
    """`computed` counts the cells that have been stored, even if a round was stopped."""

    def __init__(self, cluster: Cluster, ticket: Ticket, methods: Sequence[Method]) -> None:
        self._cluster, self._ticket, self._methods = cluster, ticket, methods
        self._shape = (0, 0)
        self.computed = 0

    def run(self, cube: Cube, experiment: Experiment, todo: Mask, stale: list[Method]) -> None:
        cluster, ticket = self._cluster, self._ticket
        annotation = Annotation(cube, stale) if stale else None
        pieces = annotation.pieces if annotation else []
        schedule = self._prepare(cube, experiment, todo, len(pieces))
        bulk = cube.arrays.only(schema.kept(schema.BULK, experiment.keep))
        context = on_worker.Context(ticket, provenance.build(), experiment, bulk, cluster.cores)
        theory = sum(piece.seconds for piece in pieces)
        early = theory < min(EARLY_THEORY_SECONDS * cluster.slots / 2, schedule.seconds / 10)
        parts: list[Iterable[Block | Piece]] = [pieces, schedule] if early else [schedule, pieces]
        writer = ResultWriter(cluster, ticket, cube)
        try:
            with Progress(schedule.cells, schedule.seconds + theory, cluster.slots) as progress:
                Dispatcher(cluster, context, writer, progress, annotation).run(
                    itertools.chain(*parts)
                )
        except BaseException:
            with contextlib.suppress(Exception):  # the first error is the one to report
                writer.rescue()
            raise
        finally:
            self.computed += writer.saved
            if annotation and writer.theory_saved:
                cube.commit(ticket, **annotation.attributes())

    def _prepare(self, cube: Cube, experiment: Experiment, todo: Mask, pieces: int) -> Schedule:
        cluster, layout = self._cluster, cube.layout
        schedule = Schedule(layout, experiment, self._methods, todo, machine.cores())
        alphas = np.array(layout.alpha)[todo.any(axis=(1, 2, 3))]
        memory = cost.task_bytes(experiment, max(alphas, default=0))
        if cluster.local:
            wanted = local_shape(
                cluster.profile, schedule.n_blocks, pieces, schedule.longest, memory
            )
            self._shape = max(self._shape, wanted)  # later rounds are no reason to shrink
        cluster.start(self._shape)
        check_workers(cluster, self._ticket, provenance.build())
        cluster.check_memory(memory)
        if not cluster.local:
            schedule = Schedule(layout, experiment, self._methods, todo, cluster.slots)
        if (lifetime := managers.lifetime(cluster.profile)) and schedule.longest > lifetime / 2:
            text = f"a task takes {clock(schedule.longest)} and a worker lives {clock(lifetime)}"
            if schedule.longest > 2 * lifetime:
                raise InputError(f"{text}; raise the profile's walltime")
            log.warning("%s; if the run makes no progress, raise the walltime", text)
        return schedule
