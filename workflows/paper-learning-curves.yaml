# Berg's figure 3, with cavity_optimal: ε against α, without and with the regulariser.
n_spins: 100
alpha: [0.25, 0.5, 0.75, 1.1, 1.5, 2, 3, 4, 5, 7, 10, 14, 20]
q_star: 0.25
seeds: 20
methods:
  - optimal
  - pseudolikelihood
  - interaction_screening
  - mean_field
  - optimal_l2
  - pseudolikelihood_l2
  - interaction_screening_l2
  - cavity_optimal
  - {name: larger_delta, preset: optimal_l2, delta: 200}
