# L1 pseudolikelihood against L1 interaction screening, on a random regular graph.
n_spins: 60
ensemble: {kind: regular, degree: 3, weights: binary}
alpha: {start: 1, stop: 64, num: 7, scale: log}
q_star: [0.3, 1.5]
seeds: 8
methods:
  - {name: l1_pseudolikelihood, objective: pseudolikelihood, l1: auto, symmetrize: true}
  - {name: l1_interaction_screening, objective: interaction_screening, l1: auto, symmetrize: true}
# The threshold is about half of the weaker coupling, sqrt(0.3 / 3).
measures: {lp: 8, precision_at: 90, edges: true, edge_threshold: 0.15}
