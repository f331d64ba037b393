"""A sweep of λ gives a Hugging Face encoder the classifier that scikit-learn finds."""

import warnings

import pytest
import torch
from sklearn.linear_model import LogisticRegression
from sklearn.metrics import log_loss
from torch.utils.data import DataLoader

from tests.lightning.kit import Kit

LAMS, TOL, TRAINING_ROWS = [10.0, 0.1, 0.01, 1e-6], 1e-5, 75


def sentences():
    """Return padded sentences whose first word mostly tells their class."""
    generator = torch.Generator().manual_seed(0)
    words = torch.randint(1, 7, (111, 5), generator=generator)
    labels = (words[:, 0] + (torch.rand(111, generator=generator) < 0.15)) % 3
    mask = torch.arange(5) < torch.randint(2, 6, (111, 1), generator=generator)
    return {"input_ids": words * mask, "attention_mask": mask.long(), "labels": labels}


def encoder():
    from transformers import BertConfig, BertForSequenceClassification

    torch.manual_seed(0)
    sizes = {"vocab_size": 7, "hidden_size": 16, "intermediate_size": 16, "num_labels": 3}
    config = BertConfig(**sizes, num_hidden_layers=1, num_attention_heads=2, initializer_range=0.2)
    return BertForSequenceClassification(config)


def probe(rank, package, folder, strategies, accelerator="cpu"):
    """Return each run's best checkpoint, its score, λ and the gap."""
    warnings.simplefilter("ignore")
    warnings.filterwarnings("error", message=".*Polishing")
    kit, columns = Kit(package), sentences()
    rows = [{name: each[i] for name, each in columns.items()} for i in range(111)]

    class Classifier(kit.pl.LightningModule):
        def training_step(self, batch, batch_idx):
            return self.model(**batch).loss

        def validation_step(self, batch, batch_idx):
            size = float(len(batch["labels"]))  # The pretend NCCL averages no integers.
            self.log("val_loss", self.model(**batch).loss, batch_size=size, sync_dist=True)

        def configure_optimizers(self):
            return torch.optim.AdamW(self.model.classifier.parameters())

    results = []
    for strategy, epochs in strategies:
        module = Classifier()
        module.model = encoder()
        module.model.bert.requires_grad_(False)
        saver = kit.pl.callbacks.ModelCheckpoint(folder / str(epochs), monitor="val_loss")
        trainer = kit.trainer(
            kit.tvw.Polishing(TOL, head="model.classifier", loss="cross-entropy", lam=LAMS),
            saver,
            averaging=False,
            accelerator=accelerator,
            strategy=strategy,
            max_epochs=epochs,
            precision="32-true",
            use_distributed_sampler=True,
        )
        parts = rows[:TRAINING_ROWS], rows[TRAINING_ROWS:]
        trainer.fit(module, DataLoader(parts[0], 8, shuffle=True), DataLoader(parts[1], 8))
        lam, gap = (trainer.callback_metrics[f"network/{name}"].item() for name in ("lam", "gap"))
        results.append((saver.best_model_path, saver.best_model_score.item(), lam, gap))
    return results


@torch.no_grad()
def assert_as_scikit_learn(results):
    model, columns = encoder().eval(), sentences()
    y = columns.pop("labels").numpy()
    X = model.bert(**columns).pooler_output.double().numpy()
    train, held_out = slice(TRAINING_ROWS), slice(TRAINING_ROWS, None)

    def loss(weight, bias, rows):
        return log_loss(y[rows], torch.tensor(X[rows] @ weight.T + bias).softmax(dim=1))

    exact = {}
    for lam in LAMS:
        solver = LogisticRegression(C=1 / (lam * TRAINING_ROWS), solver="newton-cg", tol=1e-10)
        exact[lam] = solver.fit(X[train], y[train]).coef_, solver.intercept_
    best = min(LAMS, key=lambda lam: loss(*exact[lam], held_out))
    assert best not in (LAMS[0], LAMS[-1])

    def objective(weight, bias):
        return loss(weight, bias, train) + best / 2 * (weight**2).sum()

    for path, score, lam, gap in results:
        state = torch.load(path, "cpu", weights_only=True)["state_dict"]
        head = [state[f"model.classifier.{name}"].double().numpy() for name in ("weight", "bias")]
        assert lam == best
        assert gap <= TOL
        assert objective(*head) == pytest.approx(objective(*exact[best]), rel=TOL)
        assert score == pytest.approx(loss(*head, held_out), rel=1e-4)


def test_on_one_device(kit, package, tmp_path):
    assert_as_scikit_learn(probe(0, package, tmp_path, [("auto", 0)]))


@pytest.mark.parametrize("gpus", [0, 2])
def test_on_two_ranks_under_gossip_and_ddp(ranks, package, tmp_path, gpus):
    # DDP's wrapper needs CUDA streams, which the pretend GPUs lack.
    runs = [("gossip", 0), ("gossip" if gpus else "ddp", 1)]
    accelerator = "gpu" if gpus else "cpu"
    first, second = ranks.run(2, probe, package, tmp_path, runs, accelerator, gpus=gpus)
    assert first == second
    assert_as_scikit_learn(first)
