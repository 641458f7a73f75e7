# Berg's figure 2: reconstructed against true couplings, in one system.
n_spins: 100
alpha: 5
q_star: 0.25
seeds: 1
methods: [optimal, pseudolikelihood, mean_field]
keep: [couplings]
