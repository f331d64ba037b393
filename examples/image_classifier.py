"""A classifier of augmented images, on their pixels or behind a frozen torchvision backbone.

python examples/image_classifier.py                     # downloads MNIST to datasets/
python examples/image_classifier.py --data FOLDER --backbone resnet18
"""

import tempfile
from argparse import ArgumentParser
from pathlib import Path

import torch
from pytorch_lightning import Trainer, seed_everything
from pytorch_lightning.loggers import TensorBoardLogger
from torch.utils.data import DataLoader, Subset, random_split
from torchvision import datasets, models
from torchvision.transforms import v2

from torch_tvw.lightning import GossipStrategy, LinearModel, NetworkMonitor, TimeWeightedAveraging

LAM, BATCH = 1e-3, 32


class LocalMNIST(datasets.MNIST):
    """The images of a folder with one pair of MNIST's IDX files, gzipped or not."""

    def __init__(self, folder, transform):
        datasets.VisionDataset.__init__(self, folder, transform=transform)
        self.data = self._read("*images*ubyte*", datasets.mnist.read_image_file)
        self.targets = self._read("*labels*ubyte*", datasets.mnist.read_label_file)

    def _read(self, pattern, read):
        file = max(self.root.glob(pattern))
        if file.suffix != ".gz":
            return read(str(file))
        with tempfile.TemporaryDirectory() as scratch:
            datasets.utils.extract_archive(file, scratch)
            return read(str(Path(scratch, file.stem)))


def load_images(folder, transform):
    if folder is None:
        return datasets.MNIST("datasets", download=True, transform=transform)
    if any(folder.glob("*images*ubyte*")):
        return LocalMNIST(folder, transform)
    return datasets.ImageFolder(folder, transform)  # One subfolder for each class.


def transform_for(backbone, *augmentations):
    to_tensor = [v2.ToImage(), *augmentations, v2.ToDtype(torch.float32, scale=True)]
    if backbone is None:
        return v2.Compose([v2.Grayscale(), v2.Resize((28, 28)), *to_tensor])
    imagenet = v2.Normalize(mean=(0.485, 0.456, 0.406), std=(0.229, 0.224, 0.225))
    return v2.Compose([v2.RGB(), v2.Resize((64, 64)), *to_tensor, imagenet])


def frozen_backbone(name, weights):
    """Return the network that turns an image into features, and their number."""
    if name is None:
        return torch.nn.Flatten(), 28 * 28
    network = models.get_model(name, weights=None if weights else "DEFAULT")
    if weights:
        network.load_state_dict(torch.load(weights, weights_only=True))
    features, network.fc = network.fc.in_features, torch.nn.Identity()
    return network.requires_grad_(False).eval(), features


class Probe(LinearModel):
    def __init__(self, backbone, features, classes):
        super().__init__(features, classes, loss="logistic", lam=LAM, max_lr="auto")
        self.backbone = backbone

    def forward(self, images):
        return self.linear(self.backbone(images))


def mistakes(model, batch):
    images, labels = batch
    return (model(images).argmax(dim=1) != labels).float()


if __name__ == "__main__":
    parser = ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--data", type=Path, help="MNIST's IDX files, or a subfolder per class")
    parser.add_argument("--backbone", choices=["resnet18", "resnet50"], help="default: pixels")
    parser.add_argument("--weights", type=Path, help="the backbone's state_dict (or a download)")
    parser.add_argument("--nodes", type=int, default=4)
    parser.add_argument("--epochs", type=int, default=5)
    options = parser.parse_args()

    seed_everything(0)
    shake = v2.RandomAffine(degrees=10, translate=(0.05, 0.05))
    images = load_images(options.data, transform_for(options.backbone))
    train, test = random_split(images, [0.8, 0.2])
    augmented = load_images(options.data, transform_for(options.backbone, shake))
    model = Probe(*frozen_backbone(options.backbone, options.weights), len(images.classes))
    trainer = Trainer(
        accelerator="cpu",
        devices=options.nodes,
        strategy=GossipStrategy("ring"),
        callbacks=[TimeWeightedAveraging(), NetworkMonitor(error=mistakes, log_every_n_steps=10)],
        logger=TensorBoardLogger("runs", name="images"),
        log_every_n_steps=10,
        max_epochs=options.epochs,
    )
    held_out = DataLoader(test, 256)
    trainer.fit(model, DataLoader(Subset(augmented, train.indices), BATCH, shuffle=True), held_out)
    (scores,) = trainer.test(model, held_out, verbose=False)
    trainer.print(f"Held-out accuracy: {scores['test_accuracy']:.1%} of {len(test):,} images")
