"""A linear probe of a frozen torchvision backbone: no training, a sweep of λ, and a proof.

python examples/linear_probe.py                                # scikit-learn's digits
python examples/linear_probe.py --data FOLDER --strategy ddp   # a subfolder for each class
"""

from argparse import ArgumentParser
from pathlib import Path

import torch
from pytorch_lightning import LightningModule, Trainer, seed_everything
from pytorch_lightning.callbacks import ModelCheckpoint
from pytorch_lightning.loggers import TensorBoardLogger
from sklearn.datasets import load_digits
from sklearn.linear_model import LogisticRegression
from torch.nn.functional import cross_entropy
from torch.utils.data import DataLoader, random_split
from torchvision import datasets, models
from torchvision.transforms import v2

from torch_tvw.lightning import Polishing

LAMS = torch.logspace(0, -3, 10).tolist()


class Classifier(LightningModule):
    """An ordinary module, which knows nothing of torch-tvw."""

    def __init__(self, backbone, classes):
        super().__init__()
        self.backbone = backbone.requires_grad_(False).eval()
        self.head = torch.nn.Linear(backbone.fc.in_features, classes)
        backbone.fc = torch.nn.Identity()

    def forward(self, images):
        return self.head(self.backbone(images))

    def training_step(self, batch):
        images, labels = batch
        return cross_entropy(self(images), labels)

    def validation_step(self, batch):
        images, labels = batch
        right = self(images).argmax(dim=1) == labels
        self.log("val_accuracy", right.float().mean(), sync_dist=True)

    def configure_optimizers(self):
        return torch.optim.AdamW(self.head.parameters())


def load_images(folder):
    """Return the images with their labels, and the number of classes."""
    imagenet = v2.Normalize(mean=(0.485, 0.456, 0.406), std=(0.229, 0.224, 0.225))
    to_tensor = v2.ToImage(), v2.ToDtype(torch.float32, scale=True)
    transform = v2.Compose([*to_tensor, v2.RGB(), v2.Resize((64, 64)), imagenet])
    if folder is not None:
        images = datasets.ImageFolder(folder, transform)
        return images, len(images.classes)
    digits = load_digits()
    pixels = torch.tensor(digits.images[:, None] / 16, dtype=torch.float32)
    return [*zip(map(transform, pixels), digits.target.tolist(), strict=True)], 10


@torch.no_grad()
def objectives(model, images, lam):
    """Return the objective on all images of the model's head, and of scikit-learn's."""
    batches = [(model.backbone(x), y) for x, y in DataLoader(images, 64)]
    X, y = torch.cat([x for x, _ in batches]).double(), torch.cat([y for _, y in batches])

    def objective(weight, bias):
        return cross_entropy(X @ weight.T + bias, y) + lam / 2 * weight.square().sum()

    # For two classes scikit-learn fits one row of weights, the difference of a softmax's two.
    is_binary = model.head.out_features == 2
    exact = LogisticRegression(C=(1 + is_binary) / (lam * len(y)), tol=1e-7, max_iter=10_000)
    exact.fit(X.numpy(), y.numpy())
    theirs = [torch.tensor(exact.coef_), torch.tensor(exact.intercept_)]
    if is_binary:
        theirs = [torch.cat([-each, each]) / 2 for each in theirs]
    return objective(model.head.weight.double(), model.head.bias.double()), objective(*theirs)


if __name__ == "__main__":
    parser = ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--data", type=Path, help="a subfolder for each class")
    parser.add_argument("--weights", type=Path, help="ResNet-18's state_dict (or a download)")
    parser.add_argument("--strategy", choices=["gossip", "ddp", "auto"], default="gossip")
    parser.add_argument("--ranks", type=int, default=2)
    options = parser.parse_args()

    seed_everything(0)
    images, classes = load_images(options.data)
    train, held_out = random_split(images, [0.8, 0.2])
    backbone = models.resnet18(weights=None if options.weights else "DEFAULT")
    if options.weights:
        backbone.load_state_dict(torch.load(options.weights, weights_only=True))
    model, saver = (
        Classifier(backbone, classes),
        ModelCheckpoint(monitor="val_accuracy", mode="max"),
    )
    trainer = Trainer(
        accelerator="cpu",
        devices=options.ranks,
        strategy=options.strategy,
        max_epochs=0,
        callbacks=[Polishing(head="head", loss="logistic", lam=LAMS), saver],
        logger=TensorBoardLogger("runs", name="probe"),
    )
    trainer.fit(model, DataLoader(train, 64), DataLoader(held_out, 64))

    if trainer.is_global_zero:
        lam, gap = (trainer.callback_metrics[f"network/{name}"].item() for name in ("lam", "gap"))
        model.load_state_dict(torch.load(saver.best_model_path, weights_only=True)["state_dict"])
        ours, theirs = objectives(model.eval(), train, lam)
        print(f"Chosen λ: {lam:.3g}. Proven gap: {gap:.1e}")
        print(f"Held-out accuracy: {saver.best_model_score:.1%}")
        print(f"Best checkpoint's objective: {ours:.7g}\nscikit-learn's objective: {theirs:.7g}")
