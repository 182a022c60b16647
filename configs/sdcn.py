"""A semi-dilated convolutional network (SDCN) on scalograms of 10 s windows.

After Hussein, Lee, Ward and McKeown (2021), "Semi-dilated convolutional neural networks for
epileptic seizure prediction", Neural Networks 139, 212-222, as the MViT paper describes it.

    python -m espjax.main --config=configs/sdcn.py --data=PATH

Published, in the MViT paper's tables: a sensitivity of 98.9% on CHB-MIT, and a private AUC of
0.856 on Kaggle AES. We have not reproduced these.

Theirs: scalograms as input, and kernels that are dilated along time but not along frequency.
We had neither their code nor their full text. So the scalogram's settings, the paths and blocks,
every size and the training recipe are ours, and there is no `paper` variant.

Variants:
    bm1 to bm12: that benchmark's windows and split.
"""

from ml_collections import ConfigDict

from espjax.config import base_config
from espjax.variants import read_variants


def get_config(variant: str = "") -> ConfigDict:
    config = base_config()
    read_variants(config, variant, ())
    config.data.update(window="10s", resample_to=256.0, channels="bipolar18")
    config.front_end = ConfigDict(
        {"name": "cwt", "scales": 32, "lowest": 1.0, "highest": 100.0, "pool": 64}
    )
    config.model = ConfigDict(
        {
            "name": "sdcn",
            "dilations": (1, 2, 4),
            "filters": (4, 8, 16),
            "kernels": (3, 5),
            "hidden": (128, 64),
            "dropout": 0.5,
        }
    )
    return config
