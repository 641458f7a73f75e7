# The share of rows without a solution, around the threshold α_c of separability.
n_spins: [50, 100, 200]
alpha: {start: 1.7, stop: 3.1, num: 11}
q_star: 0.25
seeds: 6
methods: [pseudolikelihood]
