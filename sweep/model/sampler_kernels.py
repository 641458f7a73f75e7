"""Heat-bath sweeps of 64 chains at once, with chains along the fast axis.

Arithmetic is plain IEEE float32 in a fixed order, with no library calls, so a chain depends
on its own generator alone: not on its neighbours, the thread or the processor.

`codes[block, replica, g, chain]` holds spins 4g to 4g + 3 as `sign_kernels` packs them, and
`states[block]` the four words of each chain's generator.
"""

from typing import Any

import numpy as np

from sweep.arrays import Array
from sweep.compute.jit import inlined, kernel
from sweep.compute.tile_kernels import CODE, COLUMNS, ROWS, SIGNS, new_tile, strip_product
from sweep.compute.vector_kernels import elementwise

SITES, CHAINS = ROWS, COLUMNS
# The rows of a tile in which the steps of an update keep their numbers.
FIELD, SERIES, POWER, NUMBER = range(4)

f32: Any = np.float32
i32: Any = np.int32
u32: Any = np.uint32

_add_multiple = elementwise(lambda total, factor, term: total + factor * term)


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
def _split(field: Any) -> tuple[Any, Any]:
    """x and 2^n such that exp(2|h|) = 2^n exp(x), with |x| ≤ ln(2)/2 and n ≤ 40."""
    power = abs(field) * f32(2.8853900817779268)
    power = f32(40.0) if power > f32(40.0) else power
    whole = i32(power + f32(0.5))
    return (power - f32(whole)) * f32(0.6931471805599453), np.int32((whole + 127) << 23).view(
        np.float32
    )


@inlined
def _exp(x: Any) -> Any:
    tail = f32(1 / 6) + x * (f32(1 / 24) + x * (f32(1 / 120) + x * f32(1 / 720)))
    return f32(1.0) + x * (f32(1.0) + x * (f32(0.5) + x * tail))


@inlined
def odds(field: Any) -> Any:
    """exp(2|h|), the odds of a spin lying along its field h, capped at 2^40.

    The chance 1 / (1 + odds) that follows from it is within 2e-7 of the truth for every h.
    """
    x, power_of_two = _split(field)
    return _exp(x) * power_of_two


@inlined
def points_down(field: Any, its_odds: Any, number: Any) -> Any:
    """The heat-bath rule: whether a spin in `field` becomes −1, given a uniform `number`."""
    against = number * (f32(1.0) + its_odds) < f32(1.0)
    return (field < 0) != against


@kernel(f"void({CODE}[:,:,:,::1], u4[:,::1], i8)")
def randomise(codes: Array, states: Array, n_spins: int) -> None:
    """Turn each spin down with the chance ½. All must be up at first."""
    for block in range(len(codes)):
        state = states[block]
        for replica in range(codes.shape[1]):
            for site in range(n_spins):
                code, shift = codes[block, replica, site // SIGNS], site % SIGNS
                for chain in range(CHAINS):
                    code[chain] |= i32(uniform(state, chain) >= f32(0.5)) << shift


@inlined
def _update(
    local: Array, bias: Any, code: Array, bit: Any, beta: Array, state: Array, work: Array
) -> None:
    """Draw one spin anew in all chains. `local` holds the field on it, and then its change.

    The steps have a loop each, since a processor overlaps the turns of short loops only.
    """
    for chain in range(CHAINS):
        field = (local[chain] + bias) * beta[chain]
        work[FIELD, chain] = field
        work[SERIES, chain], work[POWER, chain] = _split(field)
    for chain in range(CHAINS):
        work[NUMBER, chain] = uniform(state, chain)
    for chain in range(CHAINS):
        work[SERIES, chain] = _exp(work[SERIES, chain])
    scale = f32(-2.0) / f32(bit)
    for chain in range(CHAINS):
        its_odds = work[SERIES, chain] * work[POWER, chain]
        new = bit if points_down(work[FIELD, chain], its_odds, work[NUMBER, chain]) else i32(0)
        change = i32(new - i32(code[chain] & bit))
        code[chain] += change
        local[chain] = f32(change) * scale


@inlined
def _add_energy(local: Array, bias: Any, code: Array, bit: Any, energy: Array) -> None:
    """One spin's share of −Σ_{i<j} K_ij s_i s_j − Σ_i h_i s_i."""
    for chain in range(CHAINS):
        term = 0.5 * local[chain] + bias
        term = -term if code[chain] & bit else term
        energy[chain] -= term


@kernel(
    f"void({CODE}[:,:,:,::1], u4[:,::1], f4[:,:,::1], f4[::1], f4[:,:,::1], i8, b1,"
    " f8[:,:,::1], f4[:,::1])"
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
    """Sweep each replica at its `beta`. If `measure` is set, then add its energy to `energy`.

    `panels[p, k, j]` is K[8p + k, j]. `local` is room for the fields on eight sites, in as many
    blocks of chains as are to share their look-up tables.
    """
    work, together = new_tile(np.float32), local.shape[1] // CHAINS
    for first in range(0, len(codes), together):
        count = min(together, len(codes) - first)
        for step in range(sweeps + measure):
            for replica in range(codes.shape[1]):
                for site in range(fields.shape[0]):
                    panel, row = site // SITES, site % SITES
                    if row == 0:
                        strip_product(local, panels[panel], codes[first:, replica], count * CHAINS)
                    bias, bit = fields[site], i32(1 << site % SIGNS)
                    for block in range(first, first + count):
                        own = local[row, (block - first) * CHAINS :]
                        code = codes[block, replica, site // SIGNS]
                        if step == sweeps:
                            _add_energy(own, bias, code, bit, energy[block, replica])
                        else:
                            _update(own, bias, code, bit, beta[block, replica], states[block], work)
                    for later in range(row + 1, SITES if step < sweeps else 0):
                        target = local[later, : count * CHAINS]
                        _add_multiple(target, target, panels[panel, later, site], local[row])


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


@kernel(f"void({CODE}[:,:,::1], {CODE}[:,:,::1], {CODE}[:,:,::1], i8[::1], i8[::1], i8, i8[:,::1])")
def overlap_excess(
    final: Array,
    early: Array,
    crossed: Array,
    sites: Array,
    ends: Array,
    n_signed: int,
    excess: Array,
) -> None:
    """Add to `excess` by how much each `final` state overlaps more with `early` than `crossed`.

    `sites`, `ends` and `n_signed` are the model's `Parts`.
    """
    unlike = new_tile(np.int32)  # how many of a part's spins differ from `early` and `crossed`
    for block in range(final.shape[0]):
        for part in range(ends.shape[0] - 1):
            for chain in range(CHAINS):
                unlike[0, chain] = unlike[1, chain] = 0
            for index in range(ends[part], ends[part + 1]):
                group, shift = sites[index] // SIGNS, sites[index] % SIGNS
                for chain in range(CHAINS):
                    code = final[block, group, chain]
                    unlike[0, chain] += i32(code ^ early[block, group, chain]) >> shift & 1
                    unlike[1, chain] += i32(code ^ crossed[block, group, chain]) >> shift & 1
            size = ends[part + 1] - ends[part]
            for chain in range(CHAINS):
                own, other = size - 2 * unlike[0, chain], size - 2 * unlike[1, chain]
                if part >= n_signed:
                    own, other = abs(own), abs(other)
                excess[block, chain] += own - other
