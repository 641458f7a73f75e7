"""The samples of a fit with their weights, and how they are dealt into folds and resamples."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from sweep import checks
from sweep.arrays import Array, Floats, Spins
from sweep.data.samples import Samples, read_samples
from sweep.errors import InputError
from sweep.inference.design import Design
from sweep.model.streams import Purpose, stream

FOLDS = 5
MIN_BLOCKS = 10


def read(samples: Any, options: dict[str, Any]) -> Samples:
    """Samples that have been read already are taken as they are."""
    return samples if isinstance(samples, Samples) else read_samples(samples, **options)


def row_weights(samples: Samples, weights: ArrayLike | None) -> Floats:
    """The table's counts, times the `weights` that are given for all of its rows."""
    counts = np.ones(len(samples.spins)) if samples.counts is None else samples.counts
    if weights is None:
        return counts
    try:
        given = np.asarray(weights, dtype=float)
    except (TypeError, ValueError):
        raise InputError("weights must be numbers; for a column of them, use counts=") from None
    if given.shape != samples.rows.shape or not (np.isfinite(given) & (given >= 0)).all():
        raise InputError(f"weights must be {len(samples.rows):,} finite numbers, none negative")
    return np.asarray(counts * given[samples.rows])


@dataclass(frozen=True)
class Observations:
    """The distinct samples, sorted, so that neither order nor repetition changes a fit.

    Row r of the table is `spins[sequence[r]]`, and has the weight `weights[r]`. With a
    `block_length`, that many consecutive rows are held out or resampled together.
    """

    spins: Spins
    sequence: Array
    weights: Floats
    fields: bool
    block_length: int | None = None

    @classmethod
    def of(
        cls,
        samples: Samples,
        weights: ArrayLike | None,
        fields: bool,
        block_length: int | None = None,
    ) -> "Observations":
        spins, counts = samples.spins, row_weights(samples, weights)
        if not counts.all():
            spins, counts = spins[counts > 0], counts[counts > 0]
        if len(counts) < 2:
            raise InputError("fewer than 2 samples have a weight above 0; more are needed")
        if block_length is not None:
            block_length = checks.integer(block_length, "block_length", 1)
            if block_length * MIN_BLOCKS > len(counts):
                raise InputError(
                    f"blocks of {block_length:,} rows are too long: the {len(counts):,} rows must "
                    f"make at least {MIN_BLOCKS} of them"
                )
        packed = np.ascontiguousarray(np.packbits(spins > 0, axis=1))
        keys = packed.view(f"V{packed.shape[1]}").ravel()
        _, first, sequence = np.unique(keys, return_index=True, return_inverse=True)
        return cls(spins[first], sequence, counts, fields, block_length)

    def _by_sample(self, by_row: Floats) -> Floats:
        return np.bincount(self.sequence, by_row, len(self.spins)).astype(float)

    @cached_property
    def design(self) -> Design:
        return self.weighted(self._by_sample(self.weights))

    def weighted(self, weights: Floats, columns: Array | slice = slice(None)) -> Design:
        """The design with these weights of the distinct samples, some of which may be 0."""
        spins = self.spins[:, columns]
        if not weights.all():
            spins, weights = spins[weights > 0], weights[weights > 0]
        return Design(spins, None if (weights == 1).all() else weights, self.fields)

    @cached_property
    def _pieces(self) -> Array:
        """The observations behind each distinct sample: a row's rounded weight, and at least 1."""
        repeats = self._by_sample(np.maximum(np.round(self.weights), 1))
        return np.asarray(np.minimum(repeats, 2.0**53).astype(np.int64))

    def held_out(self, seed: int) -> Floats:
        """The weights (fold, sample) that each fold holds out.

        Each repetition of a sample goes to a fold of its own choosing. To hold out all of them
        together would test on patterns that the fit has never seen, and with few spins that
        makes no coupling look useful.
        """
        rng = stream(seed, Purpose.FOLDS)
        if self.block_length:
            block = np.arange(len(self.sequence)) // self.block_length
            fold = (rng.permutation(block[-1] + 1) % FOLDS)[block]
            return np.array([self._by_sample(self.weights * (fold == f)) for f in range(FOLDS)])
        dealt = rng.multinomial(self._pieces, np.full(FOLDS, 1 / FOLDS))
        return np.asarray(self.design.weights * (dealt.T / self._pieces))

    def resampled(self, rng: np.random.Generator) -> Design:
        """As many observations again, drawn with replacement. Blocks wrap round the end."""
        if self.block_length:
            count = len(self.sequence)
            starts = rng.integers(count, size=-(-count // self.block_length))
            rows = (starts[:, None] + np.arange(self.block_length)).ravel()[:count] % count
            return self.weighted(self._by_sample(self.weights * np.bincount(rows, minlength=count)))
        total = float(self._pieces.sum(dtype=float))
        drawn = rng.multinomial(int(min(total, 2.0**62)), self._pieces / total)
        return self.weighted(self._by_sample(self.weights) / self._pieces * drawn)
