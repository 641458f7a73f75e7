# The eight presets that have a theory, against the number of samples, in about half a minute.
name: quickstart
store: results/quickstart.zarr
n_spins: 100
alpha: [0.5, 1.5, 2, 3, 4, 5, 7, 10, 14, 20]
q_star: 0.25
seeds: 24
methods:
  - optimal
  - pseudolikelihood
  - interaction_screening
  - mean_field
  - optimal_l2
  - pseudolikelihood_l2
  - interaction_screening_l2
  - cavity_optimal
sampler: {sweeps: 100}
