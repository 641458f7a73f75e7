# Berg's figure 1: R, q and ε against the quadratic's offset δ, in one system.
n_spins: 100
alpha: 5
q_star: 0.25
seeds: 1
methods:
  - objective: quadratic
    delta: [0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9, 1.0, 1.1, 1.2, 1.3, 1.4, 1.5, 1.6]
