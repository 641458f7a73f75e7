# The samples needed to recover a lattice exactly, as in Lokhov et al., arXiv:1612.05024.
# Draw it with: sweep plot results/recover-lattice.zarr --kind samples --y wrong_graph --below 0.5
n_spins: 16
ensemble: {kind: lattice, weights: ferromagnetic}
beta: {start: 0.2, stop: 0.8, num: 7}
n_samples: [250, 500, 1000, 2000, 4000, 8000, 16000, 32000, 64000, 128000]
seeds: 50
methods:
  - {name: l1_pseudolikelihood, objective: pseudolikelihood, l1: auto}
  - {name: l1_interaction_screening, objective: interaction_screening, l1: auto}
  - log_screening
  - bethe
measures: {wrong_graph: true, max_error: true}
