"""A batch of chains in the kernels' layout, and the moves that it can make."""

import itertools

import numpy as np

from sweep.arrays import Array, Floats, Spins
from sweep.compute.sign_kernels import aligned, packed
from sweep.compute.tile_kernels import CODE, SIGNS
from sweep.model import sampler_kernels as kernels
from sweep.model.equilibration import Parts
from sweep.model.sampler_kernels import CHAINS as CHAINS
from sweep.model.sampler_kernels import SITES

# So many blocks of chains share the look-up tables of a product.
BLOCKS_TOGETHER = 8
# The four spins of each code, as the bytes of one word.
_SPINS = np.array([s[::-1] for s in itertools.product((1, -1), repeat=SIGNS)], np.int8).view("i4")


class Model:
    """Couplings and fields in single precision, shared by all batches."""

    def __init__(self, couplings: Floats, fields: Floats | None, with_edges: bool = False) -> None:
        n = self.n_spins = len(couplings)
        padded = np.zeros((n + -n % SITES,) * 2, np.float32)
        padded[:n, :n] = couplings
        self.panels = padded.reshape(-1, SITES, len(padded))
        self.fields = np.zeros(n, np.float32) if fields is None else fields.astype(np.float32)
        if with_edges:
            self.edges = np.ascontiguousarray(np.argwhere(np.triu(padded)), np.int64)
            self.edge_couplings = padded[self.edges[:, 0], self.edges[:, 1]]


def generator_states(rng: np.random.Generator, n_chains: int) -> Array:
    """128 bits for each chain, in whole blocks. Those of chain μ do not depend on `n_chains`."""
    blocks = -(-n_chains // CHAINS)
    bits = rng.bit_generator.random_raw(2 * CHAINS * blocks)
    return bits.astype("<u8").view("<u4").reshape(blocks, CHAINS, 4)


class Batch:
    """Blocks of 64 chains, each chain with one replica for every β in `ladder`. All start up."""

    def __init__(self, model: Model, states: Array, ladder: Array) -> None:
        self.model, self.ladder = model, ladder
        blocks, replicas, groups = len(states), len(ladder), -(-model.n_spins // SIGNS)
        self.codes = aligned((blocks, replicas, groups, CHAINS), CODE)
        self.states = aligned((blocks, 4 * CHAINS), np.uint32)
        self.states.reshape(blocks, 4, CHAINS)[:] = states.transpose(0, 2, 1)
        self.beta = aligned((blocks, replicas, CHAINS), np.float32)
        self.beta[:] = ladder[:, None]
        self.holder = np.empty(self.beta.shape, np.int64)  # which replica is at each rung
        self.holder[:] = np.arange(replicas)[:, None]
        self.energy = np.zeros(self.beta.shape)
        self._local = aligned((SITES, min(blocks, BLOCKS_TOGETHER) * CHAINS), np.float32)
        self._cluster_room: tuple[Array, ...] = ()

    def start_at_random(self) -> None:
        kernels.randomise(self.codes, self.states, self.model.n_spins)

    def start_from(self, samples: Spins) -> None:
        self.codes[:] = packed(np.ascontiguousarray(samples.T), self.model.n_spins)[:, None]

    def sweep(self, sweeps: int, measure: bool = False) -> None:
        """Heat-bath sweeps. If `measure` is set, `energy` then holds each replica's."""
        self.energy.fill(0)
        model = self.model
        kernels.heat_bath(
            self.codes, self.states, model.panels, model.fields, self.beta,
            sweeps, measure, self.energy, self._local,
        )  # fmt: skip

    def exchange(self, parity: int) -> None:
        """Swap temperatures, by the energies that were last measured."""
        kernels.exchange(self.states, self.ladder, self.holder, self.energy, self.beta, parity)

    def flip_clusters(self) -> None:
        from sweep.model.cluster_kernels import cluster_move

        model = self.model
        self._cluster_room = self._cluster_room or (
            aligned((len(model.edges), CHAINS), np.uint8),
            aligned((model.n_spins, CHAINS), np.int32),
            aligned((model.n_spins, CHAINS), np.float32),
        )
        cluster_move(
            self.codes, self.states, model.edges, model.edge_couplings, model.fields, self.beta,
            *self._cluster_room,
        )  # fmt: skip

    def coldest_codes(self) -> Array:
        """A copy of the states at ladder[0], by block, group of spins and chain."""
        if len(self.ladder) == 1:
            return self.codes[:, 0].copy()
        return np.take_along_axis(self.codes, self.holder[:, :1, None], axis=1)[:, 0].copy()

    def coldest_energy(self) -> Floats:
        """As last measured, for each chain."""
        if len(self.ladder) == 1:
            return self.energy.flatten()
        return np.take_along_axis(self.energy, self.holder[:, :1], axis=1).ravel()


def spins(codes: Array, n_spins: int) -> Spins:
    """The states that `coldest_codes` gave, with a row for each chain."""
    words = _SPINS.take(codes.transpose(0, 2, 1))
    return words.view(np.int8).reshape(len(codes) * CHAINS, -1)[:, :n_spins]


def overlap_excess(early: Array, final: Array, parts: Parts) -> Array:
    """`Chains.overlap_excess`, from two results of `coldest_codes`."""
    crossed = np.empty_like(early)
    crossed[..., ::2], crossed[..., 1::2] = early[..., 1::2], early[..., ::2]
    excess = np.zeros((len(final), CHAINS), np.int64)
    kernels.overlap_excess(final, early, crossed, *parts, excess)
    return (excess[:, ::2] + excess[:, 1::2]).ravel()
