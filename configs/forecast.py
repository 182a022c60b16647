"""Forecasts each person's risk from hours and days of features, the clock and their seizures.

    python -m espjax.main --config=configs/forecast.py --data=FEATURES \\
        --config.protocol.horizon=30min --config.protocol.preictal=1h

It follows no one paper. That risk runs in daily and multi-day cycles is the finding of
Proix et al. (2021), doi:10.1016/S1474-4422(20)30396-3, among others. The filters, which look
only back, and the logistic regression on them are ours. On EEG it reads band powers.
"""

from ml_collections import ConfigDict

from espjax.config import base_config
from espjax.variants import read_variants


def get_config(variant: str = "") -> ConfigDict:
    config = base_config()
    read_variants(config, variant, ())
    config.protocol.scope = "per_subject"
    config.front_end = ConfigDict({"name": "band_power"})
    config.model = ConfigDict(
        {
            "name": "forecast",
            "memories": ("3h", "12h", "2d", "10d"),
            "periods": ("1d", "7d", "14d", "28d"),
            "components": 8,
            "ridge": 20.0,
        }
    )
    return config
