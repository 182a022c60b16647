"""What the benchmark compares."""

import dataclasses
from collections.abc import Mapping
from typing import Any

from benchmarks import cohort

RATE = cohort.RATE

# Each contender is a function in this package, with its options.
Contender = tuple[str, dict[str, Any]]


@dataclasses.dataclass(frozen=True)
class Row:
    """One piece of work.

    Attributes:
        config: With `changes`, as `espjax.get_config` takes them.
        windows: (batch, channel, sample) at `RATE`.
        peers: The fastest of them gives the ratio.
        tolerance: For the mean absolute difference of a peer's output from ours.
        shortcut: Whether PyTorch can also leave out the last layer's unread rows.
    """

    config: str
    changes: Mapping[str, Any]
    windows: tuple[int, int, int]
    ours: Contender
    peers: Mapping[str, Contender]
    tolerance: float
    at_least: float
    aim: float | None
    shortcut: bool = False


_WAVELET_LIBRARIES = {
    "fCWT": ("wavelet_peers:fcwt_scalogram", {"threaded": False}),
    "fCWT, threads": ("wavelet_peers:fcwt_scalogram", {"threaded": True}),
    "ssqueezepy": ("wavelet_peers:ssqueezepy_scalogram", {}),
    "PyWavelets": ("wavelet_peers:pywt_scalogram", {}),
    "MNE": ("wavelet_peers:mne_scalogram", {}),
}

# 80 tokens in each branch, whatever size the default config has.
_MVIT = {
    "front_end.scales": 100,
    "front_end.pool": 32,
    "model.patch": (10, 10),
    "model.width": 64,
    "model.depth": 2,
    "model.heads": 4,
    "model.mlp_width": 128,
}


def _cwt(pool: int, peers: Mapping[str, Contender], at_least: float, aim: float | None) -> Row:
    changes = {"front_end.pool": pool, "front_end.scales": 100}
    return Row("mvit", changes, (1, 23, 2560), ("ours:scalogram", {}), peers, 0.1, at_least, aim)


def _model(
    config: str, changes: Mapping[str, Any], windows: tuple[int, int, int], *goals: float
) -> Row:
    work = "infer" if windows[0] == 1 else "train"
    peers = {
        "PyTorch": (f"torch_peers:{work}", {"compiled": False}),
        "torch.compile": (f"torch_peers:{work}", {"compiled": True}),
    }
    shortcut = not config.startswith("three_tower")
    return Row(config, changes, windows, (f"ours:{work}", {}), peers, 1e-4, *goals, shortcut)


def study(hours: float) -> Row:
    script = "MNE + SciPy + scikit-learn"
    return Row(
        "band_power",
        cohort.timing(hours),
        (round(hours * 360), 18, 2560),
        ("commands:espjax_study", {}),
        {
            f"{script}, `welch`": ("commands:peer_study", {"method": "welch"}),
            f"{script}, `rfft`": ("commands:peer_study", {"method": "rfft"}),
        },
        tolerance=0.01,
        at_least=2,
        aim=5,
    )


ROWS = {
    "cwt_pooled": _cwt(32, _WAVELET_LIBRARIES, 5, 10),
    "cwt_pooled_pywt": _cwt(32, {"PyWavelets": _WAVELET_LIBRARIES["PyWavelets"]}, 8, None),
    "cwt_full": _cwt(1, _WAVELET_LIBRARIES, 1, 2),
    "espformer_train": _model("espformer:paper", {"model.dropout": 0.0}, (32, 20, 1280), 1.5, 3),
    # The row above shows what the shortcut gives PyTorch, and here that would take minutes.
    "espformer_train_dropout": dataclasses.replace(
        _model("espformer:paper", {}, (32, 20, 1280), 4, 10), shortcut=False
    ),
    "espformer_infer": _model("espformer:paper", {}, (1, 20, 1280), 4, 10),
    "mvit_train": _model("mvit:separate", _MVIT, (16, 23, 2560), 1.5, 3),
    "mvit_infer": _model("mvit:separate", _MVIT, (1, 23, 2560), 3, 10),
    "three_tower_train": _model("three_tower:paper", {}, (100, 18, 1280), 1, 2),
    "end_to_end": Row(
        "mvit:separate",
        {"data.channels": "chbmit23"},
        (360, 23, 2560),
        ("commands:espjax_predict", {}),
        {"MNE + PyWavelets + PyTorch": ("commands:peer_predict", {})},
        tolerance=0.01,
        at_least=7,
        aim=15,
    ),
    "study": study(40),
}
