"""One cube under its lease: grow it, fill it in rounds, and record the run in its history."""

import contextlib
import json
import time
import warnings
from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING, Any

import numpy as np

from sweep import provenance
from sweep.cube import cells, state, store
from sweep.cube.audit import refuse_damage
from sweep.cube.lock import Ticket
from sweep.cube.schema import Status
from sweep.errors import StoreError, SweepError, SweepWarning, TryAgain
from sweep.logs import log
from sweep.planning import plan, theory_pieces
from sweep.units import clock
from sweep.workflow.spec import Experiment, Spec

if TYPE_CHECKING:
    from sweep.engine.compute_cells import CellComputer

_STOPS = {KeyboardInterrupt: "interrupted", TryAgain: "stopped"}


class CubeFiller:
    """There is one round, unless a target standard error asks for more seeds."""

    def __init__(self, ticket: Ticket, spec: Spec, experiment: Experiment, add_seeds: int) -> None:
        self._ticket, self._spec = ticket, spec
        self._computer: CellComputer | None = None
        if cube := store.find(ticket.location):
            refuse_damage(cube)
        self._plan = plan.make(spec, experiment, cube, add_seeds)
        self._cube = cube or store.publish(ticket, self._plan.layout, None)

    def run(self, cluster_kind: str, connect: Callable[[], "CellComputer"]) -> int:
        """Returns how many of the workflow's cells failed. Only work calls `connect`."""
        with self._recorded(cluster_kind) as entry:
            end = self._complete(connect)
            failed = int(np.count_nonzero(end.wanted & (end.status == Status.FAILED)))
            entry |= {"off_target": end.off_target} if self._spec.target else {}
            entry["outcome"] = "failed" if failed else "complete"
        self._summarise(entry)
        return failed

    @contextlib.contextmanager
    def _recorded(self, cluster_kind: str) -> Iterator[dict[str, Any]]:
        start, history = time.monotonic(), self._cube.attribute("history", [])
        if history and history[-1]["outcome"] == "running":
            history[-1]["outcome"] = "killed"
        entry: dict[str, Any] = {
            "started": provenance.now(),
            "outcome": "running",
            "cluster": cluster_kind,
            "versions": provenance.versions(),
        }
        self._cube.commit(self._ticket, history=[*history, entry], workflow=_plain(self._spec))

        def finish() -> None:
            entry["finished"], entry["seconds"] = (
                provenance.now(),
                round(time.monotonic() - start, 1),
            )
            entry["computed"] = self._computer.computed if self._computer else 0
            entry["counts"] = state.counts(cells.read(self._cube, "status"))
            self._cube.commit(self._ticket, history=[*history, entry])

        try:
            # A run that ended in a growth may have left the arrays' metadata ahead of the root.
            if history and history[-1]["outcome"] != "complete":
                self._cube = store.publish(self._ticket, self._cube.layout, self._cube)
            yield entry
        except BaseException as error:
            entry["outcome"] = _STOPS.get(type(error), "error")
            with contextlib.suppress(SweepError):  # the first error is the one to report
                self._cube = store.require(self._ticket.location)  # it may have been growing
                finish()
            raise
        finish()

    def _complete(self, connect: Callable[[], "CellComputer"]) -> plan.Plan:
        ticket, now, todo = self._ticket, self._plan, self._plan.todo
        while True:
            if now.layout != self._cube.layout:
                self._cube = store.publish(ticket, now.layout, self._cube)
            cube, unset = self._cube, np.isin(now.status, (Status.PENDING, Status.FAILED))
            cells.mark(ticket, cube, now.spare & unset, Status.NOT_NEEDED)
            cells.mark(ticket, cube, todo & (now.status == Status.NOT_NEEDED), Status.PENDING)
            stale = theory_pieces.stale_methods(cube, now.layout, self._spec.methods)
            if not todo.any() and not stale:
                return now
            work = f"{todo.sum():,} of {todo.size:,} cells to do" + ", and the theory" * bool(stale)
            log.info("%s: %s", cube.location, work)
            self._computer = self._computer or connect()
            self._computer.run(cube, now.experiment, todo, stale)
            refuse_damage(cube)
            lost = todo & (cells.read(cube, "status") == Status.PENDING)
            if lost.any() or (stale and theory_pieces.stale_methods(cube, now.layout, stale)):
                raise StoreError(f"what was written is not in {cube.location}; check the store")
            now = plan.make(self._spec, now.experiment, cube)
            todo = now.todo & (now.status != Status.FAILED)  # those are for the next run

    def _summarise(self, entry: dict[str, Any]) -> None:
        counts = {key: n for key, n in entry["counts"].items() if n and key != "total"}
        tally = ", ".join(f"{n:,} {key.replace('_', ' ')}" for key, n in counts.items())
        work = f"computed {entry['computed']:,} cells in {clock(entry['seconds'])}"
        log.info(
            "%s: %s; %s",
            self._cube.location,
            work if entry["computed"] else "nothing to compute",
            tally,
        )
        if "pending" in counts:
            log.info(
                "the pending cells lie outside this workflow's grid; list their values to fill them"
            )
        for text in state.warnings(self._cube):
            warnings.warn(text, SweepWarning, stacklevel=2)


def _plain(spec: Spec) -> Any:
    """The workflow as given, less the store's address, and with objects reduced to names."""

    def plain(value: Any) -> Any:
        if hasattr(value, "tolist"):
            return value.tolist()
        return str(getattr(value, "name", getattr(value, "__name__", type(value).__name__)))

    source = {key: value for key, value in spec.source.items() if key != "store"}
    return json.loads(json.dumps(source | {"name": spec.name}, default=plain))
