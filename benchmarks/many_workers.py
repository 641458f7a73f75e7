"""The real scheduler, client and store with many worker processes on loopback.

The estimator sleeps, so that two cores can carry the workers. They count as busy while they sleep
for a cell that ends up in the cube, from the start of the first cell to the end of the last.
"""

import asyncio
import gc
import logging
import multiprocessing
import os
import random
import signal
import sys
import tempfile
import threading
import time
from pathlib import Path

import dask
import distributed
import numpy as np

import sweep
from benchmarks.measure import seconds

WORKERS = (16, 64, 256)
CELL_SECONDS, CELLS_EACH = 1.0, 60
# Dask's watch on each worker would take more than two cores at its default rates.
RESTFUL = {
    "distributed.admin.tick.interval": "10s",
    "distributed.admin.system-monitor.interval": "10s",
    "distributed.worker.memory.monitor-interval": "10s",
    "distributed.worker.profile.enabled": False,
    # As in the profiles of batch systems: the engine decides what a death means.
    "distributed.scheduler.allowed-failures": 0,
}
LOOPBACK = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}


def sleeper(samples, log):
    if samples.shape[1] == 4:  # the trial has another size
        start = time.time()
        time.sleep(CELL_SECONDS)
        with open(log, "a") as file:
            file.write(f"{start} {time.time()}\n")
    return np.ones((samples.shape[1],) * 2)


def work(address):
    async def serve():
        worker = await distributed.Worker(
            address, name=str(os.getpid()), nthreads=1, memory_limit=0, **LOOPBACK
        )
        await worker.finished()

    asyncio.run(serve())


def keep_workers(address, count):
    """Forks the workers once all is loaded, so that they share memory, and replaces the dead."""
    import sweep.engine.annotate
    import sweep.engine.on_worker
    import sweep.engine.trial

    os.setpgrp()
    logging.disable()
    dask.config.set(RESTFUL)
    sweep.sample(sweep.draw_couplings(4, 0.25, 0), 8, seed=0)
    sweep.engine.on_worker.provenance.build()
    gc.freeze()
    for number in range(sys.maxsize):
        if number >= count:
            os.wait()
        if not os.fork():
            work(address)
            os._exit(0)


def kill_a_tenth(client, count, log):
    """At seeded moments in the middle half of the run."""
    while not log.exists():
        time.sleep(0.1)
    rng, duration = random.Random(0), CELL_SECONDS * CELLS_EACH
    workers = client.scheduler_info(n_workers=-1)["workers"].values()
    victims = rng.sample([int(worker["name"]) for worker in workers], -(-count // 10))
    time.sleep(duration / 4)
    for victim in victims:
        os.kill(victim, signal.SIGKILL)
        time.sleep(duration / 2 / len(victims))


def measure(count, kills):
    logging.getLogger("sweep").setLevel(logging.WARNING)
    with (
        tempfile.TemporaryDirectory() as folder,
        dask.config.set(RESTFUL),
        distributed.LocalCluster(n_workers=0, silence_logs=logging.CRITICAL, **LOOPBACK) as cluster,
        distributed.Client(cluster) as client,
    ):
        arguments = cluster.scheduler_address, count
        host = multiprocessing.get_context("spawn").Process(target=keep_workers, args=arguments)
        host.start()
        try:
            client.wait_for_workers(count, timeout=300)
            log = Path(folder, "log")
            if kills:
                threading.Thread(
                    target=kill_a_tenth, args=(client, count, log), daemon=True
                ).start()
            method = {"name": "sleeper", "estimator": sleeper, "options": {"log": str(log)}}
            grid = {"n_spins": 4, "alpha": [2, 4], "q_star": [0.1, 0.2], "methods": [method]}
            grid |= {"seeds": count * CELLS_EACH // 4, "sampler": {"sweeps": 10}}
            start, spent = time.time(), time.process_time()
            cube = sweep.run(grid, store=Path(folder, "cube.zarr"), client=client)
            wall, spent = time.time() - start, time.process_time() - spent
            assert (cube.status == 1).all()
            slept = np.loadtxt(log)
        finally:
            os.killpg(host.pid, signal.SIGKILL)
            host.join()
    window = slept[:, 1].max() - slept[:, 0].min()
    busy = cube.status.size * CELL_SECONDS / (count * window)
    killed = -(-count // 10) * kills
    return (
        count,
        killed,
        f"{cube.status.size:,}",
        seconds(wall),
        f"{busy:.1%}",
        f"{spent / wall:.0%}",
    )


def rows():
    yield "workers", "killed", "cells", "whole run", "busy", "client and scheduler, of one core"
    for count in WORKERS:
        for kills in (False, True):
            yield measure(count, kills)
