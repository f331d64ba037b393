"""Which files a process reads, and whether it parses them or finds them parsed."""

import os
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager, nullcontext, suppress
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

from numpy.typing import DTypeLike, NDArray

from .. import __version__
from .._support import memory, paging
from .._support.allocator import Allocator
from .._support.matrices import from_arrays
from ..data.cache_file import CacheFile
from ..data.encoding import Encoding
from ..data.loading import assign_parts, listing_checksum, load_labelled, load_training, own_parts
from ..data.matrices import Allocate, Dataset, fingerprint, shard_fingerprints
from ..data.options import Recipe
from ..data.readers.parts import describe_parts, find_parts
from ..data.table import NoRows
from ..distributed.communicator import Purpose
from ..distributed.partition import Partition, local_processes
from ..errors import InputError
from ..objective.losses import make_loss
from .cache import digest, in_turn, kept_file, shared_file, stamp
from .options import TrainOptions

Parse = Callable[[Allocate], tuple[Encoding, Dataset]]


class Loaded(NamedTuple):
    """The whole table, or with `own_files` just this process's nodes' rows."""

    encoding: Encoding
    dataset: Dataset
    own_files: bool
    fingerprint: int
    shard_fingerprints: Sequence[int]
    cached: bool  # Whether the arrays are in a cache's file.


class Inputs:
    """Reads a run's files. All ranks must call each method together."""

    def __init__(self, options: TrainOptions, recipe: Recipe, partition: Partition) -> None:
        self._options, self._recipe, self._partition = options, recipe, partition
        self._all_gather = partial(partition.communicator.all_gather, purpose=Purpose.CHECKSUMS)
        self._share = partial(partition.gather_nodes, purpose=Purpose.COLUMNS)
        self.allocator = _make_allocator(options)

    def training(self) -> Loaded:
        """Return the rows to train on."""
        options, path = self._options, self._options.data
        if options.private:
            paths = self._shard_paths()
            return self._load(paths, self._parser(paths, own_files=True), own_files=True)
        return self._assigned_parts() or self._load([path], self._parser([path], own_files=False))

    def labelled(self, path: str, encoding: Encoding) -> Dataset:
        """Return the rows to score the model on."""
        reading, loss = self._options.reading, make_loss(self._options.loss)

        def parse(allocate: Allocate) -> tuple[Encoding, Dataset]:
            return encoding, load_labelled(path, reading, encoding, self.allocator, allocate, loss)

        return self._load([path], parse, known=digest(encoding.to_json())).dataset

    def _shard_paths(self) -> list[str]:
        options, nodes = self._options, self._partition.node_count
        unread = options.data.replace("{node}", str(nodes))
        if options.nodes is None and os.path.exists(unread):
            raise InputError(
                f"There are {nodes} nodes, numbered from 0, so {unread} would not be read. "
                "Give the number of shards with --nodes."
            )
        return [options.data.replace("{node}", str(node)) for node in self._partition.nodes]

    def _assigned_parts(self) -> Loaded | None:
        """Return the rows of this process's parts, if all hosts have a folder to share out."""
        options, partition, path = self._options, self._partition, self._options.data
        parts = [] if path.startswith("sample:") else find_parts(path) or []
        alike = len(set(self._all_gather(listing_checksum(parts)))) == 1
        owners = assign_parts(parts, partition.node_count) if alike else None
        if owners is None or options.split != "shuffle":
            return None

        def parse(allocate: Allocate) -> tuple[Encoding, Dataset]:
            reading = options.reading, self._recipe, self._share, self.allocator
            if (own := own_parts(path, owners, partition.nodes, *reading)) is None:
                raise NoRows
            encoding, dataset = self._parser(own, own_files=True)(allocate)
            note = f"{describe_parts(parts, path)}, each on one node"
            return replace(encoding, notes=(*encoding.notes, note)), dataset

        try:
            return self._load([path], parse, own_files=True)
        except NoRows:
            return None

    def _parser(self, paths: list[Any], own_files: bool) -> Parse:
        reading, share = self._options.reading, self._share if own_files else list
        return partial(load_training, paths, reading, self._recipe, share, self.allocator)

    def _load(
        self, paths: list[str], parse: Parse, own_files: bool = False, known: str = ""
    ) -> Loaded:
        """Parse, or take what another has. A test set's encoding is `known`."""
        allocator = self.allocator.sparing() if known else self.allocator
        kept, opening = self._cache_file(paths, own_files, known)
        with opening as file:
            found = file and self._from_file(file, own_files, check=kept)
            # Shards agree on their columns as they are parsed, so all do that or none.
            all_found = not own_files or all(self._all_gather(bool(found)))
            if found and all_found:
                return found
            if file and not found:
                file.clear()
                try:
                    return self._into_file(file, parse, own_files)
                except _NoRoom as error:
                    file.clear()
                    # Without a disk, each process can still parse for itself.
                    if kept or not all(map(stamp, paths)):
                        raise error.args[0] from None
            return _fingerprinted(*parse(allocator.zeros), own_files)

    def _cache_file(
        self, paths: list[str], own_files: bool, known: str
    ) -> tuple[bool, AbstractContextManager[CacheFile | None]]:
        """Return whether the file for these paths outlasts the run, and its opener."""
        options, partition = self._options, self._partition
        communicator = partition.communicator
        stamps = [stamp(path) for path in paths]
        nodes = own_files and (partition.nodes, partition.node_count)
        files = [*map(os.path.abspath, [options.data, *paths])]
        what = digest(files, options.reading, self._recipe, bool(known), nodes)
        version = digest(__version__, stamps, known)
        mine = [options.cache is not None, None not in stamps, version]
        named, stamped, versions = zip(*self._all_gather(mine), strict=True)
        opening: AbstractContextManager[CacheFile | None] = nullcontext()
        if own_files:  # A shard's columns and scaling depend on the other shards too.
            if keeps := options.cache is not None and all(stamped):
                opening = kept_file(self.allocator, what, digest(versions), options.timeout)
            return keeps, in_turn(opening, communicator) if any(named) else opening
        if all(named) and all(stamped):
            return True, kept_file(self.allocator, what, version, options.timeout)
        if partition.size > 1:
            opening = shared_file(self.allocator, what + version, communicator, options.timeout)
        return False, opening

    def _into_file(self, file: CacheFile, parse: Parse, own_files: bool) -> Loaded:
        def allocate(shape: int | tuple[int, ...], dtype: DTypeLike) -> NDArray[Any]:
            try:
                with self.allocator.writing():
                    return file.zeros(shape, dtype)
            except OSError as error:
                raise _NoRoom(error) from None

        loaded = _fingerprinted(*parse(allocate), own_files)
        metadata = {
            "encoding": loaded.encoding.to_json(),
            "sizes": loaded.dataset.sizes,
            "notes": loaded.dataset.notes,
            "fingerprint": loaded.fingerprint,
            "shards": loaded.shard_fingerprints,
        }
        with self.allocator.writing():
            file.finish(metadata)
        return loaded._replace(cached=True)

    def _from_file(self, file: CacheFile, own_files: bool, check: bool) -> Loaded | None:
        if (content := file.read()) is None:
            return None
        metadata, (*arrays, targets) = content
        encoding = Encoding.from_json(metadata["encoding"])
        encoding = replace(encoding, column_rules=self._recipe.column_rules)
        weights = arrays.pop(0) if encoding.weighted else None
        sizes, notes = tuple(metadata["sizes"]), tuple(metadata["notes"])
        dataset = Dataset(from_arrays(arrays, encoding.width), targets, sizes, notes, weights)
        if check and fingerprint(encoding, dataset) != metadata["fingerprint"]:
            return None
        return Loaded(
            encoding, dataset, own_files, metadata["fingerprint"], metadata["shards"], True
        )


class _NoRoom(Exception):
    """The cache's file could not grow. The argument is the disk's error."""


def _make_allocator(options: TrainOptions) -> Allocator:
    if options.memory is None:
        most = int(memory.USABLE * memory.memory_bytes()) // local_processes()
    else:
        most = memory.parse_size("--memory", options.memory)
    paging.keep_resident(passing := min(most // 4, paging.MAX_RESIDENT))
    if options.cache is None:
        return Allocator(most - passing)
    with suppress(OSError):
        (folder := Path(options.cache).expanduser()).mkdir(parents=True, exist_ok=True)
    if not (os.path.isdir(folder) and os.access(folder, os.W_OK)):
        raise InputError(f"{folder} is not a folder that can be written. Choose another --cache.")
    return Allocator(most - passing, str(folder))


def _fingerprinted(encoding: Encoding, dataset: Dataset, own_files: bool) -> Loaded:
    shards = shard_fingerprints(encoding, dataset) if own_files else ()
    return Loaded(encoding, dataset, own_files, fingerprint(encoding, dataset), shards, False)
