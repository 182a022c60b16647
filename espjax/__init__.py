"""Epileptic seizure prediction from EEG in JAX and Flax."""

import importlib
import sys
from typing import Any

from espjax.earlier_paths import EarlierPaths
from espjax.errors import InputError

__version__ = "0.3.0"


# Imported on first use, so that reading and scoring never wait for JAX.
_MODULE_OF = {
    "get_config": "espjax.config.loading",
    "load_predictor": "espjax.inference.predictor",
    "open_dataset": "espjax.own_trainer",
    "read_eeg": "espjax.eeg.read",
    "train_and_evaluate": "espjax.experiment.run",
}
__all__ = ["InputError", *_MODULE_OF]
sys.meta_path.append(EarlierPaths())


def __getattr__(name: str) -> Any:
    if name not in _MODULE_OF:
        raise AttributeError(f"module 'espjax' has no attribute {name!r}")
    return getattr(importlib.import_module(_MODULE_OF[name]), name)
