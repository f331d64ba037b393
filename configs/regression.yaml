# The paper's regression experiment. A line marked "ours" settles what the paper leaves open.
#   tvw experiment configs/regression.yaml --out runs/regression
version: 1
kind: regression
title: Regression on three networks
seed: 0
trials: 200
nodes: 20
lam: 0.01
steps: 2000  # ours
points: 50
radius: 2  # ours: twice the norm of w0

data:
  features: 5
  noise_variance: 0.1
  snr_db: [-15, 10]
  eigenvalues: [0.5, 1.5]  # ours: their range, before a covariance is scaled to its node's SNR

cases:
  star: {topology: star}
  ring: {topology: ring}
  random: {topology: random}  # ours: a mean degree of 4

methods:
  TVW: {step: 2/(lam*(t+1)), average: time-weighted}
  UW: {step: 1/(lam*t), average: uniform}
  VSS: {step: 1/(lam*t), average: last}
  CSS-1: {step: 0.05, average: last}
  CSS-2: {step: 0.1, average: last}
  CSS-3: {step: 0.2, average: last}
  # These two are not in the paper's comparison.
  TVW-consensus: {step: 2/(lam*(t+1)), average: time-weighted, mode: consensus}
  TVW-auto: {step: auto, average: time-weighted}
