"""Objectives as users would write them."""

import os
import signal

import numpy as np


class LogCosh:
    def __init__(self, delta=1.0, scale=1.0):
        self.delta, self.scale = delta, scale

    def rho(self, k):
        x = k / self.scale - self.delta
        return np.logaddexp(x, -x)

    def drho(self, k):
        return np.tanh(k / self.scale - self.delta) / self.scale

    def d2rho(self, k):
        return (1 - np.tanh(k / self.scale - self.delta) ** 2) / self.scale**2


class Huber:
    def rho(self, k):
        x = np.abs(k - 1)
        return np.where(x < 1.5, x**2 / 2, 1.5 * x - 1.125)

    def drho(self, k):
        return np.clip(k - 1, -1.5, 1.5)

    def d2rho(self, k):
        return (np.abs(k - 1) < 1.5) * 1.0


class SquaredHinge:
    def rho(self, k):
        return np.maximum(1 - k, 0) ** 2

    def drho(self, k):
        return -2 * np.maximum(1 - k, 0)

    def d2rho(self, k):
        return 2.0 * (k < 1)


class Quartic:
    def rho(self, k):
        return (k - 1) ** 4 + (k - 1) ** 2

    def drho(self, k):
        return 4 * (k - 1) ** 3 + 2 * (k - 1)

    def d2rho(self, k):
        return 12 * (k - 1) ** 2 + 2


class Parabola:
    """The quadratic with δ = 1, which the package cannot know to be one."""

    def rho(self, k):
        return k**2 - 2 * k

    def drho(self, k):
        return 2 * k - 2

    def d2rho(self, k):
        return 2.0


class Raises(Parabola):
    """Misbehaves on batches of 128 samples, while the file named by SWEEP_TEST_FAULT exists."""

    def drho(self, k):
        if k.ndim == 2 and k.shape[1] == 128 and os.path.exists(os.environ["SWEEP_TEST_FAULT"]):
            self.misbehave()
        return super().drho(k)

    def misbehave(self):
        raise ZeroDivisionError("a bug in <b>my</b> objective")


class Kills(Raises):
    def misbehave(self):
        os.kill(os.getpid(), signal.SIGKILL)
