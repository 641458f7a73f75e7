"""Heat-bath sweeps of 64 chains at once, with chains along the fast axis.

Arithmetic is plain IEEE float32 in a fixed order, with no library calls, so a chain depends
on its own generator alone: not on its neighbours, the thread or the processor.

`codes[block, replica, g, chain]` holds spins 4g to 4g + 3 as `sign_kernels` packs them, and
`states[block]` the four words of each chain's generator. Callers provide all memory, since a
kernel that allocates takes much longer to compile.
"""

from typing import Any

import numpy as np

from sweep.arrays import Array
from sweep.compute.jit import inlined, kernel
from sweep.compute.sign_kernels import COLUMNS, ROWS, SIGNS, tile_product

SITES, CHAINS = ROWS, COLUMNS

f32: Any = np.float32
i32: Any = np.int32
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
def points_down(field: Any, number: Any) -> bool:
    """The heat-bath rule: whether a spin in `field` becomes −1, given a uniform `number`."""
    against = number * (f32(1.0) + odds(field)) < f32(1.0)
    return bool((field < 0) != against)


@kernel("void(i4[:,:,:,::1], u4[:,::1], i8)")
def randomise(codes: Array, states: Array, n_spins: int) -> None:
    """Turn each spin down with the chance ½. All must be up at first."""
    for block in range(len(codes)):
        state = states[block]
        for replica in range(codes.shape[1]):
            for site in range(n_spins):
                group, bit = site // SIGNS, i32(1 << site % SIGNS)
                for chain in range(CHAINS):
                    down = uniform(state, chain) >= f32(0.5)
                    codes[block, replica, group, chain] |= bit if down else i32(0)


@kernel(
    "void(i4[:,:,:,::1], u4[:,::1], f4[:,:,::1], f4[::1], f4[:,:,::1], i8, b1, f8[:,:,::1], "
    "f4[:,::1])"
)
def heat_bath(
    codes: Array,
    states: Array,
    panels: Array,
    fields: Array,
    beta: Array,
    sweeps: int,
    measure: bool,
    energy: Array,
    local: Array,
) -> None:
    """Sweep each replica at its `beta`, and then, if `measure` is set, subtract from `energy`
    its Σ_{i<j} K_ij s_i s_j + Σ_i h_i s_i.

    `panels[p, k, j]` is K[8p + k, j]. `local` is room for the fields on eight sites.
    """
    for block in range(len(codes)):
        state = states[block]
        for step in range(sweeps + measure):
            for replica in range(codes.shape[1]):
                spins = codes[block, replica]
                for panel in range(len(panels)):
                    first = panel * SITES
                    tile_product(local, panels[panel], spins)
                    for site in range(min(SITES, len(fields) - first)):
                        bias = fields[first + site]
                        group, bit = (first + site) // SIGNS, i32(1 << site % SIGNS)
                        if step == sweeps:
                            for chain in range(CHAINS):
                                term = 0.5 * local[site, chain] + bias
                                down = spins[group, chain] & bit
                                energy[block, replica, chain] -= -term if down else term
                            continue
                        scale = f32(-2.0) / f32(bit)
                        for chain in range(CHAINS):
                            field = (local[site, chain] + bias) * beta[block, replica, chain]
                            new = bit if points_down(field, uniform(state, chain)) else i32(0)
                            change = i32(new - i32(spins[group, chain] & bit))
                            spins[group, chain] += change
                            local[site, chain] = f32(change) * scale  # now the spin's change
                        for later in range(site + 1, SITES):
                            coupling = panels[panel, later, first + site]
                            for chain in range(CHAINS):
                                local[later, chain] += coupling * local[site, chain]


@kernel("void(u4[:,::1], f4[::1], i8[:,:,::1], f8[:,:,::1], f4[:,:,::1], i8)")
def exchange(
    states: Array, ladder: Array, holder: Array, energy: Array, beta: Array, parity: int
) -> None:
    """Offer every other pair of neighbouring temperatures a Metropolis swap.

    `holder[block, rung, chain]` is the replica at ladder[rung], and `beta` is kept in step.
    """
    for block in range(len(states)):
        state = states[block]
        for rung in range(parity, len(ladder) - 1, 2):
            gap = ladder[rung] - ladder[rung + 1]
            for chain in range(CHAINS):
                cold, hot = holder[block, rung, chain], holder[block, rung + 1, chain]
                gain = gap * (energy[block, cold, chain] - energy[block, hot, chain])
                if uniform(state, chain) * odds(f32(0.5 * min(gain, 0.0))) <= f32(1.0):
                    holder[block, rung, chain], holder[block, rung + 1, chain] = hot, cold
                    beta[block, hot, chain], beta[block, cold, chain] = (
                        ladder[rung],
                        ladder[rung + 1],
                    )


@kernel("void(i4[:,:,::1], i4[:,:,::1], i8[::1], i8[::1], i8, i4[:,::1], i8[:,::1])")
def overlap_excess(
    early: Array,
    final: Array,
    sites: Array,
    ends: Array,
    n_signed: int,
    overlaps: Array,
    excess: Array,
) -> None:
    """For each pair of chains, add to `excess` by how much their final states overlap more with
    their own early states than with each other's.

    Part p of the model is sites[ends[p] : ends[p + 1]]. The overlaps of the first `n_signed`
    parts keep their signs. `overlaps` is room for those of one part, and holds zeros.
    """
    for block in range(len(final)):
        for part in range(len(ends) - 1):
            for index in range(ends[part], ends[part + 1]):
                group, bit = sites[index] // SIGNS, i32(1 << sites[index] % SIGNS)
                for pair in range(CHAINS // 2):
                    one, other = final[block, group, 2 * pair], final[block, group, 2 * pair + 1]
                    was, other_was = (
                        early[block, group, 2 * pair],
                        early[block, group, 2 * pair + 1],
                    )
                    overlaps[0, pair] += i32(-1) if (one ^ was) & bit else i32(1)
                    overlaps[1, pair] += i32(-1) if (other ^ other_was) & bit else i32(1)
                    overlaps[2, pair] += i32(-1) if (one ^ other_was) & bit else i32(1)
                    overlaps[3, pair] += i32(-1) if (other ^ was) & bit else i32(1)
            for row in range(4):
                for pair in range(CHAINS // 2):
                    overlap = overlaps[row, pair] if part < n_signed else abs(overlaps[row, pair])
                    excess[block, pair] += overlap if row < 2 else -overlap
                    overlaps[row, pair] = 0
