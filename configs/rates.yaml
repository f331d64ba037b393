# TVW beside the bounds of Theorems 1 and 2 and Lemma 2, on the regression experiment's data.
#   tvw experiment configs/rates.yaml --out runs/rates
version: 1
kind: rates
title: Rates and bounds
seed: 0
trials: 30
nodes: 20
lam: 0.01
steps: 50000
points: 25
radius: 2

data:
  features: 5
  noise_variance: 0.1
  snr_db: [-15, 10]
  eigenvalues: [0.5, 1.5]

cases:
  # The same nodes on graphs of rising sigma.
  complete: {topology: complete}
  exponential: {topology: exponential}
  random: {topology: random}
  star: {topology: star}
  ring: {topology: ring}
  # The same graphs with fewer and more nodes.
  complete-5: {topology: complete, nodes: 5}
  complete-10: {topology: complete, nodes: 10}
  complete-40: {topology: complete, nodes: 40}
  ring-5: {topology: ring, nodes: 5}
  ring-10: {topology: ring, nodes: 10}
  ring-40: {topology: ring, nodes: 40}
