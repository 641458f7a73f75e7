# Berg's figure 5: samples for C₂ against q*, and the cost of estimating q* from it.
n_spins: 100
alpha: [1.1, 5]
q_star: {start: 0.05, stop: 1.0, num: 20}
seeds: 10
methods:
  - optimal
  - {name: estimated, preset: optimal, estimate_q_star: calibration}
keep: [samples]
