# The methods against β on a lattice ferromagnet, which orders near β = 0.44.
n_spins: 64
ensemble: {kind: lattice, weights: ferromagnetic}
beta: {start: 0.1, stop: 0.6, num: 6}
n_samples: [500, 2000, 15000]
seeds: 24
methods:
  - independent_pair
  - mean_field
  - tap
  - sessak_monasson
  - bethe
  - pseudolikelihood
  - interaction_screening
  - log_screening
  - probability_flow
  # max_likelihood is left out: in the ordered phase its Monte Carlo fit is slow and may not converge.
  # These are told the true strength of the couplings.
  - optimal
  - optimal_l2
  - cavity_optimal
  - pseudolikelihood_l2
  - interaction_screening_l2
measures: {relative_error: true, auc: true, fit_seconds: true}
