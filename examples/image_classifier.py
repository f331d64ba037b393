"""A linear SVM on images, on their pixels or on the features of a frozen torchvision backbone.

python examples/image_classifier.py                     # downloads MNIST to datasets/
python examples/image_classifier.py --data FOLDER --backbone resnet18
"""

import tempfile
from argparse import ArgumentParser
from pathlib import Path

import torch
from pytorch_lightning import Trainer, seed_everything
from pytorch_lightning.loggers import TensorBoardLogger
from torch.utils.data import DataLoader, Subset, TensorDataset, random_split
from torchvision import datasets, models
from torchvision.transforms import v2

from torch_tvw import suggest_settings
from torch_tvw.lightning import GossipStrategy, LinearModel, NetworkMonitor, TimeWeightedAveraging

LOSS, LAM, BATCH = "squared-hinge", 1e-4, 16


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


def feature_extractor(backbone, weights):
    """Return the transform of an image, and the frozen network that turns it into features."""
    to_tensor = [v2.ToImage(), v2.ToDtype(torch.float32, scale=True)]
    if backbone is None:
        return v2.Compose([v2.Grayscale(), v2.Resize((28, 28)), *to_tensor]), torch.nn.Flatten()
    network = models.get_model(backbone, weights=None if weights else "DEFAULT")
    if weights:
        network.load_state_dict(torch.load(weights, weights_only=True))
    network.fc = torch.nn.Identity()
    imagenet = v2.Normalize(mean=(0.485, 0.456, 0.406), std=(0.229, 0.224, 0.225))
    return v2.Compose([v2.RGB(), v2.Resize((64, 64)), *to_tensor, imagenet]), network.eval()


@torch.no_grad()
def features_of(images, network):
    """Return each image's features, scaled to unit length, and its class."""
    batches = [(network(pixels), labels) for pixels, labels in DataLoader(images, batch_size=256)]
    features, labels = map(torch.cat, zip(*batches, strict=True))
    return torch.nn.functional.normalize(features), labels


if __name__ == "__main__":
    parser = ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--data", type=Path, help="MNIST's IDX files, or a subfolder per class")
    parser.add_argument("--backbone", choices=["resnet18", "resnet50"], help="default: pixels")
    parser.add_argument("--weights", type=Path, help="the backbone's state_dict (or a download)")
    parser.add_argument("--nodes", type=int, default=4)
    parser.add_argument("--epochs", type=int, default=10)
    options = parser.parse_args()

    seed_everything(0)
    trainer = Trainer(
        accelerator="cpu",
        devices=options.nodes,
        strategy=GossipStrategy("ring"),
        callbacks=[TimeWeightedAveraging(), NetworkMonitor()],
        logger=TensorBoardLogger("runs", name="images"),
        use_distributed_sampler=False,
        max_epochs=options.epochs,
    )
    transform, network = feature_extractor(options.backbone, options.weights)
    images = load_images(options.data, transform)
    train, test = random_split(images, [0.8, 0.2])

    def own_share(part):
        own = Subset(part, range(trainer.global_rank, len(part), options.nodes))
        return TensorDataset(*features_of(own, network))

    # The ranks must agree on their settings, so all take them from the same sample.
    X, y = features_of(Subset(train, range(min(len(train), 500))), network)
    settings = suggest_settings(X, y, loss=LOSS, lam=LAM, batch_size=BATCH)
    model = LinearModel(X.shape[1], len(images.classes), loss=LOSS, lam=LAM, **settings)
    trainer.fit(model, DataLoader(own_share(train), BATCH, shuffle=True))
    (scores,) = trainer.test(model, DataLoader(own_share(test), 256), verbose=False)
    trainer.print(f"Held-out accuracy: {scores['test_accuracy']:.1%} of {len(test):,} images")
