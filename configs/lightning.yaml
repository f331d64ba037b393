# python examples/lightning_cli.py fit --config configs/lightning.yaml
seed_everything: 0
model:
  features: 64
  outputs: 10
  loss: logistic
  lam: 0.001
  max_lr: 0.5
  projection:
    class_path: torch_tvw.L2Ball
    init_args: {radius: 70}
data:
  batch_size: 8
trainer:
  accelerator: cpu
  devices: 4
  max_epochs: 10
  default_root_dir: runs/digits
  log_every_n_steps: 10
  strategy:
    class_path: torch_tvw.lightning.GossipStrategy
    init_args: {topology: ring, gossip_every: 2, correct_drift: true}
  callbacks:
    - class_path: torch_tvw.lightning.TimeWeightedAveraging
    - class_path: torch_tvw.lightning.NetworkMonitor
      init_args: {log_every_n_steps: 10}
    - class_path: EarlyStopping
      init_args: {monitor: val_loss}
