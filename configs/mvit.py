"""MViT, the multi-channel vision transformer, on scalograms of 10 s windows.

Hussein, Lee and Ward (2022), "Multi-Channel Vision Transformer for Epileptic Seizure
Prediction", doi:10.3390/biomedicines10071551.

    python -m espjax.main --config=configs/mvit.py --data=CHBMIT
    python -m espjax.main --config=configs/mvit.py:paper --data=CHBMIT
    python -m espjax.main --config=configs/mvit.py:aes --data=KAGGLE_AES

Published: sensitivity 99.8%, specificity 99.7% and 0.004 false alarms an hour on CHB-MIT,
leaving one subject out; a private AUC of 0.885 on Kaggle AES. We have not reproduced these.

As in the paper: 10 s windows, 100 scales, one pre-norm encoder for each
channel, and an MLP over all of them. The paper gives no wavelet, frequency range, patch size,
width, depth or training recipe, so all of those are ours. So is the plain config's input: power
averaged over 128 samples, on the 18 bipolar channels that nearly all of CHB-MIT shares, with a
whole spectrum as each patch. Square patches learnt far less from little data.

The plain config also departs from the paper to cope with few seizures: one small encoder that
all channels share, a linear path beside it, offsets that imitate drift, no early stopping, and a
second training that includes the validation data. docs/reference/models.md has the ablations, and
the data on which this was chosen.

Variants:
    separate: without those five; each channel has a larger encoder of its own.
    paper: its 23 channels, square patches and 100 x 2560 scalogram, computed inside the step.
    aes, melbourne: the Kaggle sets at 400 Hz, with their own channels and one model a subject.
    bm1 to bm12: that benchmark of MLSPred-Bench.
"""

from ml_collections import ConfigDict

from espjax.config import base_config
from espjax.variants import read_variants


def get_config(variant: str = "") -> ConfigDict:
    config = base_config()
    variants = read_variants(config, variant, ("paper", "separate", "aes", "melbourne"))
    config.data.update(window="10s", resample_to=256.0, channels="bipolar18")
    config.front_end = ConfigDict(
        {
            "name": "cwt",
            "wavelet": "cmor1.5-1.0",
            "scales": 100,
            "lowest": 1.0,
            "highest": 100.0,
            "pool": 128,
        }
    )
    config.model = ConfigDict(
        {
            "name": "mvit",
            "patch": (100, 1),
            "width": 32,
            "depth": 2,
            "heads": 2,
            "mlp_width": 64,
            "head_width": 64,
            "dropout": 0.1,
        }
    )
    config.train.learning_rate = 2e-4
    if not variants & {"paper", "separate"}:
        config.model.update(width=16, depth=1, mlp_width=32, shared=True, linear_gain=240.0)
        config.train.update(epochs=3, learning_rate=1e-3, select_by="last", drift=0.5, refit=True)
    if "paper" in variants:
        config.data.update(channels="chbmit23", store="raw")
        config.front_end.pool = 1
        config.model.update(patch=(20, 20), width=64, heads=4, mlp_width=128)
        config.train.update(micro_batch=8, cpu_micro_batch=2, fit_to_data=False)
    if variants & {"aes", "melbourne"}:
        config.data.update(resample_to=400.0, channels=None)
        config.protocol.scope = "per_subject"
    return config
