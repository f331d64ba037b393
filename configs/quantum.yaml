# The paper's quantum experiment. A line marked "ours" settles what the paper leaves open.
#   tvw experiment configs/quantum.yaml --data phy_train.dat --out runs/quantum
version: 1
kind: classification
title: Quantum physics (KDD Cup 2004)
seed: 0
trials: 100
nodes: 50
lam: 1/T
loss: squared-hinge
bias: false
lengths: [100, 300, 1000, 3000]  # ours: T, in steps of each node

data:
  missing: [999, 9999]  # ours: filled with the column's mean
  scale: maxabs  # ours: as for Covertype
  layouts:  # In any other table, the label is the last column.
    80: {target: 2, ignore: [1]}  # phy_train.dat: an identifier, the label, 78 features

cases:  # ours
  ring: {topology: ring, radius: auto}  # sqrt(2T), which is sure to hold the optimum
  ring-radius-2: {topology: ring, radius: 2}  # the regression experiment's ball

methods:
  TVW: {step: 2/(lam*(t+1)), average: time-weighted}
  UW: {step: 1/(lam*t), average: uniform}
  VSS: {step: 1/(lam*t), average: last}
  CSS-1: {step: 0.01, average: last}
  CSS-2: {step: 0.02, average: last}
  CSS-3: {step: 0.05, average: last}
  # These two are not in the paper's comparison.
  TVW-consensus: {step: 2/(lam*(t+1)), average: time-weighted, mode: consensus}
  TVW-auto: {step: auto, average: time-weighted}
