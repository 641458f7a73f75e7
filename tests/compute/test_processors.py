"""Every path of the product gives the same bytes."""

import os
import subprocess
import sys

SCRIPT = """
import hashlib, numpy, sweep
samples = sweep.sample(sweep.draw_couplings(37, 0.5, 1), 100, seed=2, fields=[0.1] * 37)
print(hashlib.sha256(samples.tobytes()).hexdigest())
from sweep.inference import design, gradient
from sweep.methods.objectives import Quadratic
x, rows = sweep.draw_couplings(37, 0.5, 2), numpy.arange(37)
for kind in (numpy.float32, numpy.float64):
    found = gradient.gradients(design.Design(samples), Quadratic(0.7), rows, x, kind)
    print(hashlib.sha256(found.values.tobytes()).hexdigest())
"""


def digests(**environment):
    return subprocess.check_output([sys.executable, "-c", SCRIPT], env=os.environ | environment)


def test_samples_and_products_are_the_same_on_a_processor_without_vectors():
    generic = digests(NUMBA_CPU_NAME="generic")
    assert len(generic.split()) == 3
    assert generic == digests()
