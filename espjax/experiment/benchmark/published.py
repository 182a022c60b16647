"""The figures that the papers publish, to stand beside ours. None was measured by espjax."""

import dataclasses

from espjax.sources.mlspred.benchmarks import FORMAT as MLSPRED_BENCH

# Parani et al., Table II: ResNet, ViT, LLM and ESPFormer, each with the four of _WINDOW.
_PARANI = """
BM1   66.8 61.8 90.8 32.9 76.3 69.7 66.5 72.8 69.5 71.5 80.0 63.2 79.8 74.3 80.4 68.2
BM2   66.5 50.0 99.7  0.4 76.2 70.7 73.9 67.5 69.8 70.3 82.8 57.6 77.6 72.8 78.7 67.0
BM3   69.4 55.1 98.4 11.7 76.1 68.6 69.6 67.8 73.2 74.3 85.5 63.1 59.9 62.4 75.6 49.1
BM4   63.0 57.8 63.2 52.4 76.7 67.5 73.5 61.5 70.2 71.2 82.4 59.8 82.7 75.5 81.5 69.5
BM5      - 57.4 29.1 85.7 76.1 68.3 73.8 62.7 71.6 70.9 78.9 62.5 80.4 74.0 80.5 67.5
BM6   72.9 60.0 22.9 97.1 77.0 70.3 76.1 64.5 71.1 71.3 67.0 75.5 74.4 68.6 75.5 61.6
BM7   81.1 53.0  7.0 99.0 71.9 67.0 75.2 58.8 69.3 67.6 84.3 50.7 61.6 60.5 68.2 52.7
BM8   83.6 51.0  2.6 99.3 72.0 65.3 71.0 59.4 70.8 70.5 86.5 54.4 61.8 60.8 69.8 51.7
BM9   79.2 49.9 99.6  0.2 71.2 64.7 69.4 59.9 71.8 73.5 89.9 57.5 59.7 57.8 65.4 50.3
BM10  56.4 50.0 100.0  0.0 41.0 46.4 66.8 26.0 62.1 66.6 67.0 66.2 53.4 53.3 30.7 75.8
BM11  80.5 50.0 100.0  0.0 78.7 71.2 64.9 77.5 87.6 78.2 67.7 88.7 83.0 76.6 20.1 95.4
BM12  50.8 50.0 100.0  0.0 42.8 50.1 63.2 37.1 60.4 64.1 77.2 50.8 53.5 54.0 23.0 84.9
Mean  64.2 53.8 67.8 39.9 69.7 65.0 70.3 59.6 70.6 70.8 79.1 62.5 69.0 65.9 62.5 66.1
"""
# Yan et al., Tables 3 and 4: three figures for the GTN, then five for their own model.
_YAN = """
chb01 98.62 98.99 98.96   100 99.88  99.9     0     0
chb02 92.61 94.56 94.49 96.88 98.64 98.58  0.07  0.01
chb03 90.65 91.01 89.87 97.82 96.87 94.31   0.3  0.07
chb04 91.25 87.94 88.28 93.53 92.15 92.23   0.9  0.22
chb05 92.34 90.40  90.6    94 99.45 98.95  0.02     0
chb06 91.26 87.93 88.29 93.51  92.1 92.18  0.52  0.13
chb07 89.04 93.99 93.73 99.11 97.12  97.2   0.3  0.07
chb08 94.44 91.72 91.89 97.22 95.86 95.89  0.02     0
chb09 87.59    92 91.71 94.53 97.15  97.1   0.3  0.08
chb10 95.65 90.33 90.53 96.48  98.2 98.11   0.1  0.02
chb11  89.5 86.25 81.14 97.48 96.39 94.69   0.1  0.02
chb14 98.59 97.88 97.89 99.29 99.65 99.65     0     0
chb15 91.60 88.87 86.67 93.22 97.43 96.63  0.05     0
chb16 85.85    88 87.74 89.85 92.31 92.11   0.1  0.03
chb17 93.19 95.12 95.04 98.54 97.24 97.28  0.07  0.02
chb18 94.25 96.06 95.35 98.24 99.67 99.61  0.02     0
chb19 93.56 91.59 89.05 95.56 94.21 92.35   0.3  0.08
chb20 95.20 94.58 94.43 98.64 97.55 97.49   0.1  0.03
chb21 89.58 88.63 88.81 93.50 91.55 91.77  0.45  0.11
chb22 91.20 91.21 90.35 95.53 96.21 95.79   0.1  0.03
chb23 88.25 89.01 88.81 93.33 91.21 91.29   0.3  0.07
Mean  92.11 91.72 91.12 96.01 96.23 95.86  0.19 0.047
"""
_WINDOW = ("auc", "accuracy", "sensitivity", "specificity")
_CLASSES = ("sensitivity", "specificity", "precision")
_RATES = ("unsmoothed_false_alarms_per_hour", "false_alarms_per_hour")

_HUSSEIN = "Hussein, Lee and Ward (2022), doi:10.3390/biomedicines10071551"
_BM11 = (
    "BM11's published figures rest on corrupt rows: in the authors' released predictions half "
    "of its validation rows are interictal with one and the same score, and without them "
    "ESPFormer's AUC of 0.830 is 0.491. The published mean includes BM11."
)


@dataclasses.dataclass(frozen=True)
class Published:
    """One model's figures on one dataset.

    Attributes:
        figures: By subject, benchmark, `Mean` or `All`; shares are fractions of 1.
        split: Which of our splits they compare with.
    """

    source: str
    protocol: str
    figures: dict[str, dict[str, float]]
    split: str = "test"


def _columns(table: str, first: int, names: tuple[str, ...]) -> dict[str, dict[str, float]]:
    return {
        task: {
            name: float(cell) if name in _RATES else round(float(cell) / 100, 4)
            for name, cell in zip(names, cells[first:], strict=False)
            if cell != "-"
        }
        for task, *cells in map(str.split, table.strip().splitlines())
    }


def _parani(model: str, first: int, remark: str = "") -> Published:
    return Published(
        f"{model} in Parani, Mohammad and Saeed (2024), doi:10.1109/bigdata62323.2024.10825319, "
        "Table II",
        "The validation split of the authors' own files, which also served to select the model, "
        f"at a threshold of 0.5. {remark}{_BM11}",
        _columns(_PARANI, first, _WINDOW),
        "validation",
    )


def _yan(model: str, first: int, names: tuple[str, ...]) -> Published:
    return Published(
        f"{model} in Yan et al. (2022), doi:10.3390/app12094158, Tables 3 and 4",
        "One model for each of 21 cases, with a random 9:1 split of overlapping windows, which "
        "leaks. It takes chb21 as a case of its own; our chb01 includes it.",
        _columns(_YAN, first, names),
    )


# By the name of the config and the format of the data.
PUBLISHED = {
    ("resnet", MLSPRED_BENCH): _parani(
        "ResNet", 0, "BM5's AUC is misprinted as 0.7% and left out here, but enters the mean. "
    ),
    ("segformer", MLSPRED_BENCH): _parani("ViT", 4, "Each image counts as a sample of its own. "),
    ("longformer", MLSPRED_BENCH): _parani(
        "LLM", 8, "A part of the split was scored, and the AUC is of single texts. "
    ),
    ("espformer", MLSPRED_BENCH): _parani("ESPFormer", 12),
    ("gtn", "chbmit"): _yan("GTN", 0, _CLASSES),
    ("three_tower", "chbmit"): _yan("Three-tower", 3, _CLASSES + _RATES),
    ("mvit", "chbmit"): Published(
        f"MViT in {_HUSSEIN}, Table 1",
        "Leaving one subject out, over the whole dataset.",
        {
            "Mean": {
                "accuracy": 0.998,
                "sensitivity": 0.998,
                "specificity": 0.997,
                "false_alarms_per_hour": 0.004,
            }
        },
    ),
    ("mvit", "kaggle"): Published(
        f"MViT in {_HUSSEIN}, Table 2",
        "The contest's test clips of all seven subjects, scored after the contest.",
        {"All": {"public_auc": 0.940, "private_auc": 0.885}},
    ),
    ("mvit", "melbourne"): Published(
        f"MViT in {_HUSSEIN}, Table 3",
        "The contest's public test clips of all three patients, scored after the contest.",
        {"All": {"public_auc": 0.924}},
    ),
    ("stft_cnn", "chbmit"): Published(
        f"Truong et al. (2018), as quoted in {_HUSSEIN}, Table 1",
        "One model for each of 13 cases, leaving one seizure out.",
        {"All": {"seizure_sensitivity": 0.812, "false_alarms_per_hour": 0.16}},
    ),
}
