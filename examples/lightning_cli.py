"""LightningCLI, with the strategy, the callbacks and the model set in a YAML file.

python examples/lightning_cli.py fit --config configs/lightning.yaml
"""

import torch
from pytorch_lightning import LightningDataModule
from pytorch_lightning.cli import LightningCLI
from sklearn.datasets import load_digits
from torch.utils.data import DataLoader, TensorDataset, random_split

from torch_tvw.lightning import LinearModel


class Digits(LightningDataModule):
    """scikit-learn's digits. Lightning's distributed sampler deals the rows out to the nodes."""

    def __init__(self, batch_size: int = 8):
        super().__init__()
        pixels, digits = map(torch.tensor, load_digits(return_X_y=True))
        self.train_rows, self.val_rows = random_split(
            TensorDataset(pixels / 16, digits), [0.8, 0.2]
        )
        self.batch_size = batch_size

    def train_dataloader(self):
        return DataLoader(self.train_rows, self.batch_size, shuffle=True)

    def val_dataloader(self):
        return DataLoader(self.val_rows, 256)


if __name__ == "__main__":
    cli = LightningCLI(LinearModel, Digits, auto_configure_optimizers=False)
    cli.trainer.print(f"Held-out accuracy: {cli.trainer.callback_metrics['val_accuracy']:.1%}")
