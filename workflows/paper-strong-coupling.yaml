# Both theories against simulation as q* grows, with the regulariser.
n_spins: [100, 300]
alpha: 5
q_star: [0.05, 0.15, 0.3, 0.45, 0.6, 0.75, 0.9, 1.1]
seeds: 6
methods: [optimal, optimal_l2, pseudolikelihood_l2, cavity_optimal]
