"""EEGNet-8,2, the compact convolutional network, on raw 10 s windows at 128 Hz.

Lawhern, Solon, Waytowich, Gordon, Hung and Lance (2018), "EEGNet: a compact convolutional neural
network for EEG-based brain-computer interfaces", doi:10.1088/1741-2552/aace8c.

    python -m espjax.main --config=configs/eegnet.py --data=PATH

Published: results on four tasks of brain-computer interfaces, and none on seizure prediction.

As published: the layers and their sizes, the rate of 128 Hz, and both limits on the weights' norms.
The dropout is the paper's within a person; across people it has 0.25. Ours:

- Windows of 10 s, where the paper has trials of 1 to 2 s. The dense layer grows with them, and
  samples after the last whole 32 are not read.
- No band-pass. Channels are standardised over the training set, and lose each window's mean.
- The limits shrink the weights as they are used; the authors shrink them after each update.
- Running statistics that settle within a short run.
- Shifts in time and a short recipe, in place of the best of 500 epochs with Adam. It is run a
  second time with the validation data included.

It needs raw EEG, and refuses features.

Variants:
    bm1 to bm12: that benchmark's windows and split.
"""

from ml_collections import ConfigDict

from espjax.config import base_config
from espjax.variants import read_variants


def get_config(variant: str = "") -> ConfigDict:
    config = base_config()
    read_variants(config, variant, ())
    config.data.update(window="10s", resample_to=128.0)
    config.model = ConfigDict(
        {
            "name": "eegnet",
            "filters": 8,
            "spatial": 2,
            "maps": 16,
            "kernels": (64, 16),
            "pools": (4, 8),
            "dropout": 0.5,
            "momentum": 0.9,
            "centre": True,
        }
    )
    config.train.update(epochs=5, learning_rate=2e-3, select_by="last", refit=True)
    return config
