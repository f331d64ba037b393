# The paper's Covertype experiment. A line marked "ours" settles what the paper leaves open.
#   tvw experiment configs/covertype.yaml --data covtype.data.gz --out runs/covertype
version: 1
kind: classification
title: Covertype
seed: 0
trials: 250
nodes: 20
lam: 1/T
loss: squared-hinge
bias: false
lengths: [100, 300, 1000, 3000]  # ours: T, in steps of each node

data:
  positive: 2
  scale: maxabs  # ours: it leaves the 44 columns of 0 and 1 as they are

cases:  # ours
  ring: {topology: ring, radius: auto}  # sqrt(2T), which is sure to hold the optimum
  ring-radius-2: {topology: ring, radius: 2}  # the regression experiment's ball

methods:
  TVW: {step: 2/(lam*(t+1)), average: time-weighted}
  UW: {step: 1/(lam*t), average: uniform}
  VSS: {step: 1/(lam*t), average: last}
  CSS-1: {step: 0.02, average: last}
  CSS-2: {step: 0.05, average: last}
  CSS-3: {step: 0.1, average: last}
  # These two are not in the paper's comparison.
  TVW-consensus: {step: 2/(lam*(t+1)), average: time-weighted, mode: consensus}
  TVW-auto: {step: auto, average: time-weighted}
