"""Writing a small file and reading it back, for the tests of readers and models."""

import io
import json
import zipfile
from concurrent.futures import ThreadPoolExecutor
from dataclasses import fields
from queue import SimpleQueue

import numpy as np

from torch_tvw import InputError, PeerLostError
from torch_tvw.data.loading import load_training
from torch_tvw.data.options import ReadOptions, Recipe


def write(folder, content, name="data"):
    path = folder / name
    path.write_bytes(content.encode() if isinstance(content, str) else content)
    return str(path)


def load(folder, content, *, scale="none", regression=False, **options):
    """Return the encoding and the data set of a file with this content."""
    recipe = {each.name: options.pop(each.name) for each in fields(Recipe) if each.name in options}
    recipe = Recipe(scale=scale, regression=regression, **recipe)
    return load_training([write(folder, content)], ReadOptions(**options), recipe)


def dense(dataset):
    features = dataset.features
    return features if isinstance(features, np.ndarray) else features.toarray()


def csv_text(rows, header=None, delimiter=","):
    lines = [header, *rows] if header else rows
    return "".join(delimiter.join(map(str, line)) + "\n" for line in lines)


def npz(save=np.savez, **arrays):
    content = io.BytesIO()
    save(content, **arrays)
    return content.getvalue()


def zipped(files):
    content = io.BytesIO()
    with zipfile.ZipFile(content, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, data in files.items():
            archive.writestr(name, data)
    return content.getvalue()


def load_apart(groups, recipe, **options):
    """Load each group of paths in a thread of its own. Return the outcomes, and all that was sent.

    An outcome is the encoding with the data set, or else the error that the group met.
    """
    queues = [[SimpleQueue() for _ in groups] for _ in groups]  # By sender, and then by receiver.
    sent = []

    def run(rank):
        def share(items):
            sent.append(message := json.dumps(items))
            for queue in queues[rank]:
                queue.put(message)
            messages = [outbox[rank].get(timeout=60) for outbox in queues]
            if None in messages:
                raise PeerLostError
            return [item for message in messages for item in json.loads(message)]

        try:
            return load_training(groups[rank], ReadOptions(**options), recipe, share)
        except (InputError, PeerLostError) as error:
            return error
        finally:
            for queue in queues[rank]:
                queue.put(None)

    with ThreadPoolExecutor(len(groups)) as pool:
        return list(pool.map(run, range(len(groups)))), "".join(sent)
