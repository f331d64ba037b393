"""Features of pretrained networks, made once from MNIST's test images and from sentences."""

import gzip
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import torch
from torch import Tensor, nn

ROWS = 8192
IMAGE_SIDE = 64
FREQUENT_TOKENS = 30

Labelled = tuple[Tensor, Tensor]


def load(name: str, data: Path, cache: Path) -> Labelled:
    """Return the rows and the classes of one of `MAKERS`, from the cache if they are there."""
    path = cache / f"{name}.pt"
    if not path.exists():
        with torch.no_grad():
            rows, classes = MAKERS[name](data)
        cache.mkdir(parents=True, exist_ok=True)
        torch.save((rows[:ROWS].clone(), classes[:ROWS].clone()), path)
    return torch.load(path)


def pixels(data: Path) -> Labelled:
    def read(name: str, header: int) -> Tensor:
        content = gzip.decompress((data / "mnist-t10k" / name).read_bytes())
        return torch.tensor(np.frombuffer(content, np.uint8, offset=header))

    images = read("t10k-images-idx3-ubyte.gz", 16).reshape(-1, 784) / 255
    return images[:ROWS], read("t10k-labels-idx1-ubyte.gz", 8).long()[:ROWS]


def resnet18() -> Callable[[Tensor], Tensor]:
    from huggingface_hub import hf_hub_download
    from safetensors.torch import load_file
    from torchvision import models

    network = models.resnet18()
    network.load_state_dict(
        load_file(hf_hub_download("timm/resnet18.a1_in1k", "model.safetensors"))
    )
    network.fc = nn.Identity()
    return network.eval()


def resnet50() -> Callable[[Tensor], Tensor]:
    from transformers import AutoModel

    network = AutoModel.from_pretrained("microsoft/resnet-50")
    return lambda images: network(images).pooler_output.flatten(1)


def image_features(make_network: Callable[[], Callable[[Tensor], Tensor]], data: Path) -> Labelled:
    (images, digits), network = pixels(data), make_network()
    images = (images.reshape(-1, 1, 28, 28) - 0.449) / 0.226  # ImageNet's mean and deviation.
    larger = (nn.functional.interpolate(x, IMAGE_SIDE, mode="bilinear") for x in images.split(128))
    return torch.cat([network(x.expand(-1, 3, -1, -1)) for x in larger]), digits


def sentences(data: Path) -> tuple[list[str], Tensor]:
    table = pd.read_csv(data / "sentences.csv.gz").sample(ROWS, random_state=0)
    labels = torch.tensor(pd.factorize(table.pop("label"), sort=True)[0])
    return table.iloc[:, 0].tolist(), labels


def minilm(data: Path) -> Labelled:
    """Return each sentence's mean state, scaled to length 1, and whether it is positive."""
    from transformers import AutoModel, AutoTokenizer

    name = "sentence-transformers/all-MiniLM-L6-v2"
    tokenizer, network = AutoTokenizer.from_pretrained(name), AutoModel.from_pretrained(name)
    texts, labels = sentences(data)
    rows = torch.empty(len(texts), network.config.hidden_size)
    for chosen in torch.tensor([len(text) for text in texts]).argsort().split(64):
        tokens = tokenizer([texts[i] for i in chosen], padding=True, return_tensors="pt")
        states = network(**tokens).last_hidden_state * tokens.attention_mask[..., None]
        rows[chosen] = nn.functional.normalize(states.sum(dim=1))
    return rows, labels


def distilgpt2(data: Path) -> Labelled:
    """Return the last states, unscaled, wherever the next token is a frequent one, and which."""
    from transformers import AutoModel, AutoTokenizer

    name = "distilbert/distilgpt2"
    tokenizer, network = AutoTokenizer.from_pretrained(name), AutoModel.from_pretrained(name)
    tokens = torch.tensor(tokenizer(" ".join(sentences(data)[0][:1000])).input_ids)
    windows = tokens[: len(tokens) // 128 * 128].reshape(-1, 128)
    states = torch.cat([network(each).last_hidden_state[:, :-1] for each in windows.split(8)])
    following = windows[:, 1:]
    matches = following[..., None] == following.flatten().bincount().topk(FREQUENT_TOKENS).indices
    return states[matches.any(dim=2)], matches.nonzero()[:, 2]


MAKERS: dict[str, Callable[[Path], Labelled]] = {
    "pixels": pixels,
    "resnet18": partial(image_features, resnet18),
    "resnet50": partial(image_features, resnet50),
    "minilm": minilm,
    "distilgpt2": distilgpt2,
}
