"""The paper's sensor network: each node sees a stream d = w₀ᵀu + noise, and all estimate w₀.

python examples/sensor_network.py --nodes 4 --topology star
"""

from argparse import ArgumentParser

import torch
from pytorch_lightning import LightningModule, Trainer
from pytorch_lightning.loggers import TensorBoardLogger

from torch_tvw import TVW, L2Ball
from torch_tvw.lightning import GossipStrategy, NetworkMonitor, TimeWeightedAveraging

TRUTH = torch.nn.functional.normalize(torch.tensor([0.6, -1.1, 0.3, 0.9, -0.4]), dim=0)
NOISE_VARIANCE = 0.1


class Sensor(LightningModule):
    def __init__(self):
        super().__init__()
        self.weight = torch.nn.Parameter(torch.zeros_like(TRUTH))

    def forward(self, regressors):
        return regressors @ self.weight

    def training_step(self, batch):
        regressors, observations = batch
        return (observations - self(regressors)).square().mean()

    def configure_optimizers(self):
        return TVW(self.parameters(), lam=0.01, projection=L2Ball(2.0))

    def train_dataloader(self):
        """An endless stream, whose signal-to-noise ratio is from −15 dB to 10 dB by the node."""
        random = torch.Generator().manual_seed(self.global_rank)
        decibels = torch.linspace(10, -15, self.trainer.world_size)[self.global_rank]
        deviation = (NOISE_VARIANCE * 10 ** (decibels / 10)).sqrt()
        while True:
            regressors = deviation * torch.randn(1, len(TRUTH), generator=random)
            noise = NOISE_VARIANCE**0.5 * torch.randn(1, generator=random)
            yield regressors, regressors @ TRUTH + noise


if __name__ == "__main__":
    parser = ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--nodes", type=int, default=4)
    parser.add_argument("--topology", default="ring")
    parser.add_argument("--mode", default="diffusion")
    parser.add_argument("--steps", type=int, default=3000)
    options = parser.parse_args()

    trainer = Trainer(
        accelerator="cpu",
        devices=options.nodes,
        strategy=GossipStrategy(options.topology, mode=options.mode),
        callbacks=[TimeWeightedAveraging(), NetworkMonitor(TRUTH, log_every_n_steps=20)],
        logger=TensorBoardLogger("runs", name="sensors"),
        max_steps=options.steps,
    )
    trainer.fit(sensor := Sensor())
    trainer.print(f"Squared distance from w₀: {(sensor.weight - TRUTH).square().sum():.4f}")
    trainer.print("See NCE and MSD fall: tensorboard --logdir runs/sensors")
