"""A front end's output for fixed noise, which shows later whether it still computes the same."""

from pathlib import Path

import numpy as np
from jaxtyping import Float32

from espjax.core.layout import FeatureLayout, Layout
from espjax.features.front_end import FrontEnd
from espjax.runtime.batches import front_end_inputs

PROBE_FILE = "front_end.npy"

_PROBE_MICROVOLTS = (2.0, 30.0, 1000.0)
_PROBE_VALUES = 4096


def probe(front_end: FrontEnd, layout: Layout, batch: int) -> Float32[np.ndarray, " value"]:
    """Returns some of the output for fixed noise. `batch` picks a program that is used anyway."""
    if isinstance(layout, FeatureLayout):
        return np.zeros(0, np.float32)
    # Unlike NumPy's newer generators, this one is promised never to change.
    random = np.random.RandomState(0)
    noise = random.standard_normal((len(_PROBE_MICROVOLTS), *layout.shape))
    windows = (noise + 0.5) * np.reshape(_PROBE_MICROVOLTS, (-1, 1, 1))
    output = front_end_inputs(front_end, windows.astype(np.float32), batch).ravel()
    return output[random.randint(output.size, size=_PROBE_VALUES)].astype(np.float32)


def agree(first: np.ndarray, second: np.ndarray) -> bool:
    """Allows for another processor's rounding, which float16 and logarithms near 0 magnify."""
    if first.shape != second.shape or not first.size:
        return first.shape == second.shape
    one, other = np.nan_to_num(first.astype(np.float64)), np.nan_to_num(second.astype(np.float64))
    close = np.isclose(one, other, rtol=2e-3, atol=2e-3 * np.median(np.abs(one)))
    return bool(close.mean() >= 0.995)


def kept_probe(folder: Path, name: str = PROBE_FILE) -> Float32[np.ndarray, " value"] | None:
    """Returns the probe from when the model in `folder` was fitted. Release 0.1 kept none."""
    try:
        return np.load(folder / name, allow_pickle=False)
    except (FileNotFoundError, ValueError, EOFError):
        return None
