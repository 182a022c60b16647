"""What a built dataset was computed from, and which of its shards may be stale."""

import dataclasses
import hashlib
import zipfile
from collections.abc import Sequence
from pathlib import Path
from typing import Self

import numpy as np
from jaxtyping import Bool, Float32

from espjax.datasets import computation
from espjax.datasets.shards import Shard
from espjax.files import atomic
from espjax.runtime.probe import agree, probe

KEY_FILE = "basis.npz"


@dataclasses.dataclass(frozen=True)
class CacheKey:
    """`stamps` has a digest for each shard: of the code, and of the state of its files."""

    stamps: np.ndarray
    probe: Float32[np.ndarray, " value"]

    @classmethod
    def of(cls, shards: Sequence[Shard]) -> Self:
        front_end, layout = shards[0].front_end, shards[0].layout
        signals = [[p.recording.signal for p in shard.recordings.values()] for shard in shards]
        code = computation.code_digest((one for own in signals for one in own), front_end)
        made_from = (repr((code, computation.file_states(own))).encode() for own in signals)
        stamps = np.array([hashlib.sha256(text).hexdigest() for text in made_from])
        return cls(stamps, probe(front_end, layout, shards[0].batch))

    def stale_shards(self, folder: Path) -> Bool[np.ndarray, " shard"]:
        """Returns which of the shards below `folder` were not made under this key."""
        try:
            with np.load(folder / KEY_FILE, allow_pickle=False) as kept:
                if agree(kept["probe"], self.probe):
                    return np.not_equal(kept["stamps"], self.stamps)
        except (OSError, ValueError, KeyError, EOFError, zipfile.BadZipFile):
            pass
        return np.ones(len(self.stamps), bool)

    def write(self, folder: Path) -> None:
        with atomic.replacing(folder / KEY_FILE) as scratch:
            np.savez(scratch, stamps=self.stamps, probe=self.probe)
