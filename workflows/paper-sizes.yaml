# The gap between simulation and theory against the number of spins.
n_spins: [25, 50, 100, 200, 400]
alpha: 8
q_star: [0.25, 0.6]
seeds: {target_sem: 0.003, min: 8, max: 400}
methods: [optimal, optimal_l2, pseudolikelihood_l2]
