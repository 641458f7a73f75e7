"""The cluster move of Swendsen and Wang (1987), on 64 chains at once.

It leaves the Boltzmann distribution of any couplings and fields as it is, but speeds up only
models that are not frustrated. The arrays are those of `sampler_kernels`.
"""

from sweep.arrays import Array
from sweep.compute.jit import kernel, subroutine
from sweep.compute.tile_kernels import CODE, SIGNS
from sweep.model.sampler_kernels import CHAINS, f32, i32, odds, points_down, uniform


@subroutine
def _tie_bonds(
    spins: Array, state: Array, edges: Array, couplings: Array, beta: Array, bonds: Array
) -> None:
    """A satisfied edge becomes a bond with the chance 1 − exp(−2β|K|)."""
    for edge in range(len(edges)):
        one, other, coupling = edges[edge, 0], edges[edge, 1], couplings[edge]
        one_bit, other_bit = i32(1 << one % SIGNS), i32(1 << other % SIGNS)
        for chain in range(CHAINS):
            one_down = i32(spins[one // SIGNS, chain] & one_bit) != 0
            other_down = i32(spins[other // SIGNS, chain] & other_bit) != 0
            holds = uniform(state, chain) * odds(coupling * beta[chain]) > f32(1.0)
            bonds[edge, chain] = holds & ((one_down != other_down) == (coupling < 0))


@subroutine
def _find_clusters(edges: Array, bonds: Array, roots: Array) -> None:
    """Give each site the lowest site of its cluster, by passing the lower one along the bonds.

    Unlike a union-find, this has no branches, so it takes a vector of chains at a time.
    """
    for site in range(len(roots)):
        for chain in range(CHAINS):
            roots[site, chain] = site
    changed, backwards = i32(1), False
    while changed:
        changed = i32(0)
        for step in range(len(edges)):
            edge = len(edges) - 1 - step if backwards else step
            one, other = edges[edge, 0], edges[edge, 1]
            for chain in range(CHAINS):
                gap = i32(i32(roots[one, chain] - roots[other, chain]) * i32(bonds[edge, chain]))
                roots[one, chain] -= max(gap, i32(0))
                roots[other, chain] += min(gap, i32(0))
                changed = i32(changed | gap)
        backwards = not backwards


@subroutine
def _flip_clusters(
    spins: Array, state: Array, fields: Array, beta: Array, roots: Array, pull: Array
) -> None:
    """Each cluster acts as one spin in the field Σ h_i s_i, and flips if that points down."""
    for site in range(len(roots)):
        for chain in range(CHAINS):
            pull[site, chain] = 0
        field = fields[site]
        if field != 0:
            group, bit = site // SIGNS, i32(1 << site % SIGNS)
            for chain in range(CHAINS):
                term = -field if spins[group, chain] & bit else field
                pull[roots[site, chain], chain] += term
    for site in range(len(roots)):
        for chain in range(CHAINS):
            total = pull[site, chain] * beta[chain]
            flips = points_down(total, odds(total), uniform(state, chain))
            pull[site, chain] = f32(flips)  # now whether the cluster with this root flips
        group, shift = site // SIGNS, site % SIGNS
        for chain in range(CHAINS):
            spins[group, chain] ^= i32(pull[roots[site, chain], chain]) << shift


@kernel(
    f"void({CODE}[:,:,:,::1], u4[:,::1], i8[:,::1], f4[::1], f4[::1], f4[:,:,::1], u1[:,::1], "
    "i4[:,::1], f4[:,::1])"
)
def cluster_move(
    codes: Array,
    states: Array,
    edges: Array,
    couplings: Array,
    fields: Array,
    beta: Array,
    bonds: Array,
    roots: Array,
    pull: Array,
) -> None:
    """Move each replica once. `edges` lists the coupled pairs, and `couplings` their K.

    `bonds` is room for a value on each edge of each chain, and `roots` and `pull` on each site.
    """
    for block in range(len(codes)):
        for replica in range(codes.shape[1]):
            spins, state, betas = codes[block, replica], states[block], beta[block, replica]
            _tie_bonds(spins, state, edges, couplings, betas, bonds)
            _find_clusters(edges, bonds, roots)
            _flip_clusters(spins, state, fields, betas, roots, pull)
