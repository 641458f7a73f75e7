"""Heat-bath sweeps of 64 chains at once, with chains along the fast axis.

Arithmetic is plain IEEE float32 in a fixed order, with no library calls, so a chain depends
on its own generator alone: not on its neighbours, the thread or the processor.
"""

from typing import Any

import numpy as np

from sweep.arrays import Array
from sweep.compute.jit import inlined, kernel
from sweep.compute.sign_kernels import COLUMNS, ROWS, SIGNS, aligned, tile_product

SITES, CHAINS = ROWS, COLUMNS

f32: Any = np.float32
u32: Any = np.uint32


@inlined
def _rotated(x: Any, bits: int) -> Any:
    return u32(u32(x << u32(bits)) | u32(x >> u32(32 - bits)))


@inlined
def uniform(state: Array, chain: int) -> Any:
    """The chain's next number in [0, 1], from xoshiro128++ (Blackman and Vigna, 2021)."""
    a, b = state[chain], state[CHAINS + chain]
    c, d = u32(state[2 * CHAINS + chain] ^ a), u32(state[3 * CHAINS + chain] ^ b)
    bits = u32(_rotated(u32(a + state[3 * CHAINS + chain]), 7) + a)
    state[chain] = a ^ d
    state[CHAINS + chain] = b ^ c
    state[2 * CHAINS + chain] = c ^ u32(b << u32(9))
    state[3 * CHAINS + chain] = _rotated(d, 11)
    return (f32(np.int32(bits >> u32(1))) + f32(0.5)) * f32(2.0**-31)


@inlined
def odds(field: Any) -> Any:
    """exp(2|h|), the odds of a spin lying along its field h, capped at 2^40.

    The chance 1 / (1 + odds) that follows from it is within 2e-7 of the truth for every h.
    """
    power = min(abs(field) * f32(2.8853900817779268), f32(40.0))
    whole = np.int32(power + f32(0.5))
    x = (power - f32(whole)) * f32(0.6931471805599453)
    tail = f32(1 / 6) + x * (f32(1 / 24) + x * (f32(1 / 120) + x * f32(1 / 720)))
    series = f32(1.0) + x * (f32(1.0) + x * (f32(0.5) + x * tail))
    return series * np.int32((whole + 127) << 23).view(np.float32)


@inlined
def _spin(codes: Array, site: int, chain: int) -> Any:
    return f32(-1.0) if codes[site // SIGNS, chain] & np.int32(1 << site % SIGNS) else f32(1.0)


@inlined
def _sweep(
    panels: Array, fields: Array, beta: Array, codes: Array, state: Array, local: Array
) -> None:
    for group in range(len(panels)):
        first = group * SITES
        tile_product(local, panels[group], codes)
        for site in range(min(SITES, len(fields) - first)):
            field, bias = local[site], fields[first + site]
            code, bit = codes[(first + site) // SIGNS], np.int32(1 << site % SIGNS)
            scale = f32(-2.0) / f32(bit)
            for chain in range(CHAINS):
                h = (field[chain] + bias) * beta[chain]
                against = uniform(state, chain) * (f32(1.0) + odds(h)) < f32(1.0)
                new = bit if (h < 0) != against else np.int32(0)
                change = np.int32(new - np.int32(code[chain] & bit))
                code[chain] += change
                field[chain] = f32(change) * scale  # this row now holds the spin's change
            for later in range(site + 1, SITES):
                coupling = panels[group, later, first + site]
                for chain in range(CHAINS):
                    local[later, chain] += coupling * local[site, chain]


@inlined
def _energy(panels: Array, fields: Array, codes: Array, local: Array, out: Array) -> None:
    out[:] = 0.0
    for group in range(len(panels)):
        first = group * SITES
        tile_product(local, panels[group], codes)
        for site in range(min(SITES, len(fields) - first)):
            bias = fields[first + site]
            for chain in range(CHAINS):
                out[chain] -= _spin(codes, first + site, chain) * (0.5 * local[site, chain] + bias)


@inlined
def _exchange(ladder: Array, holder: Array, energy: Array, state: Array, parity: int) -> None:
    """Offer every other pair of neighbouring temperatures a Metropolis swap."""
    for rung in range(parity, len(ladder) - 1, 2):
        for chain in range(CHAINS):
            cold, hot = holder[rung, chain], holder[rung + 1, chain]
            gain = (ladder[rung] - ladder[rung + 1]) * (energy[cold, chain] - energy[hot, chain])
            if uniform(state, chain) * odds(f32(0.5 * min(gain, 0.0))) <= f32(1.0):
                holder[rung, chain], holder[rung + 1, chain] = hot, cold


@kernel("void(f4[:,:,::1], f4[::1], f4[::1], i8, u4[:,::1], i1[:,::1], f8[::1])")
def run_chains(
    panels: Array,
    fields: Array,
    ladder: Array,
    sweeps: int,
    seeds: Array,
    samples: Array,
    energy_change: Array,
) -> None:
    """Run 64 chains from random starts, each with one replica for every β in `ladder`.

    `panels[g, k, j]` is K[8g + k, j], and `seeds[chain]` is the state of a chain's generator.
    Fills `samples` with the final states at ladder[0], and `energy_change` with their
    change of energy over the second half of the sweeps.
    """
    replicas, n_spins = len(ladder), len(fields)
    groups = -(-n_spins // SIGNS)
    codes = aligned(replicas * groups * CHAINS, np.int32).reshape(replicas, groups, CHAINS)
    local = aligned(SITES * CHAINS, np.float32).reshape(SITES, CHAINS)
    beta = aligned(replicas * CHAINS, np.float32).reshape(replicas, CHAINS)
    state = aligned(4 * CHAINS, np.uint32)
    for word in range(len(state)):
        state[word] = seeds[word % CHAINS, word // CHAINS]
    holder = np.empty((replicas, CHAINS), np.int64)  # which replica is at each rung
    energy = np.empty((replicas, CHAINS), np.float64)
    for replica in range(replicas):
        for chain in range(CHAINS):
            holder[replica, chain] = replica
        for site in range(n_spins):
            for chain in range(CHAINS):
                down = uniform(state, chain) >= 0.5
                codes[replica, site // SIGNS, chain] |= down << site % SIGNS
    for done in range(sweeps + 1):
        if replicas > 1 or done in (sweeps // 2, sweeps):
            for replica in range(replicas):
                _energy(panels, fields, codes[replica], local, energy[replica])
            _exchange(ladder, holder, energy, state, done % 2)
            for chain in range(CHAINS):
                if done == sweeps // 2:
                    energy_change[chain] = -energy[holder[0, chain], chain]
                elif done == sweeps:
                    energy_change[chain] += energy[holder[0, chain], chain]
        if done < sweeps:
            for rung in range(replicas):
                for chain in range(CHAINS):
                    beta[holder[rung, chain], chain] = ladder[rung]
            for replica in range(replicas):
                _sweep(panels, fields, beta[replica], codes[replica], state, local)
    for chain in range(CHAINS):
        for site in range(n_spins):
            samples[chain, site] = np.int8(_spin(codes[holder[0, chain]], site, chain))
