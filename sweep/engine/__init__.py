"""How planned blocks become stored cells."""

# What a worker imports to run its tasks.
WORKER_MODULES = ("sweep.engine.on_worker",)
