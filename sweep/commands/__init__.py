"""One module for each command: its `JOB`, `declare(add)` for its options, and `execute`.

`execute` returns the exit status. These modules import the numerical stack only within it, so
that `sweep --help` is quick.
"""
