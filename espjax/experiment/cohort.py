"""The data that a config asks for."""

import os
from pathlib import Path

from ml_collections import ConfigDict

from espjax.sources.cohort import Cohort
from espjax.sources.detect import read_cohort


def load_cohort(config: ConfigDict) -> Cohort:
    """Reads `config.data.path`, or the simulated cohort if there is none."""
    if config.data.path is not None:
        return read_cohort(Path(config.data.path).expanduser(), config.data.rate)

    from espjax.sources.simulated import simulated_folder

    return read_cohort(simulated_folder(config.simulated, config.seed, builds_folder(config)))


def builds_folder(config: ConfigDict) -> Path:
    """Returns `--data_dir`, or else the folder that TFDS uses, without importing TFDS."""
    folder = config.data.cache or os.environ.get("TFDS_DATA_DIR") or "~/tensorflow_datasets"
    return Path(folder).expanduser().resolve()
