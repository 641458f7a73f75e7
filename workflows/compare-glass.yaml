# All methods against β on a spin glass, as in Nguyen, Zecchina and Berg, arXiv:1702.01522.
n_spins: 64
ensemble: gaussian
beta: {start: 0.2, stop: 1.4, num: 7}
n_samples: [500, 2000, 15000]
seeds: 10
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
  - max_likelihood
  # These are told the true strength of the couplings.
  - optimal
  - optimal_l2
  - cavity_optimal
  - pseudolikelihood_l2
  - interaction_screening_l2
measures: {relative_error: true, max_error: true, fit_seconds: true}
sampler: {sweeps: 400}
