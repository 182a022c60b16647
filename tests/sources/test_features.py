"""Features as input, from files to a plan."""

import io
import json
import subprocess
import sys
import zipfile

import numpy as np
import pytest

from espjax.config import base_config
from espjax.config.settings import settings_of
from espjax.eeg.feature_signal import row_digests
from espjax.errors import InputError
from espjax.protocol.inventory import take_inventory
from espjax.protocol.plan import make_plans
from espjax.sources.registry import read_cohort

HEADER = "start_seconds,duration_seconds,a,b"
SEIZURES = "subject,onset_seconds,end_seconds\n"


def timeline(folder, rows, header=HEADER, seizures="p1,90000,90060", subject="p1"):
    (folder / subject).mkdir(parents=True, exist_ok=True)
    lines = [row if isinstance(row, str) else ",".join(map(str, row)) for row in rows]
    (folder / subject / "features.csv").write_text("\n".join([header, *lines]) + "\n")
    if seizures is not None:
        (folder / "seizures.csv").write_text(SEIZURES + seizures)
    return folder


def clips(folder, name="dog", **changes):
    arrays = {
        "features": np.arange(24.0).reshape(4, 2, 3),
        "duration_seconds": 600,
        "label": [0, 0, 1, 1],
        "group": [0, 0, 1, 1],
    }
    arrays = {key: value for key, value in (arrays | changes).items() if value is not None}
    np.savez(folder / f"{name}.npz", **arrays)
    return folder


def recordings(path):
    return [recording for _, _, recording in read_cohort(path).recordings()]


def stretches(path):
    return [(r.start, r.signal.values[:, 0].tolist()) for r in recordings(path)]


def config_with(**protocol):
    config = base_config()
    config.protocol.update(protocol)
    return config


def reasons(path):
    return " ".join(item.reason for item in read_cohort(path).skipped)


def test_hourly_rows_get_the_labels_worked_out_on_paper(tmp_path):
    # The seizure is at 25:30. Preictal: 24:00-25:00. Interictal: before 21:30, after 29:31.
    hours = [*range(10), *range(12, 40)]
    timeline(tmp_path, [(3600 * h, 3600, h % 3, 0) for h in hours], seizures="p1,91800,91860")
    (plan,) = make_plans(
        read_cohort(tmp_path), settings_of(config_with(horizon="30min", preictal="1h"))
    )
    label = dict(zip(hours, plan.grid.label.tolist(), strict=True))
    assert [h for h in hours if label[h] == 1] == [24]
    assert [h for h in hours if label[h] == -1] == [21, 22, 23, 25, 26, 27, 28, 29]
    assert len(plan.recordings) == 2
    assert plan.cohort.subjects[0].sessions[0].time_of_day is None
    assert str(plan.layout) == "a row of 2 features for 3600 s"
    with pytest.raises(InputError, match="a row lasts 1h, so none fits in the preictal span"):
        make_plans(read_cohort(tmp_path), settings_of(config_with()))


def test_unsorted_repeated_and_short_rows(tmp_path):
    rows = [(20, 10, 3, 0), (0, 10, 1, 0), (50, 10, 4, 0), (10, 10, 2, 0), (0, 10, 1, 0)]
    timeline(tmp_path, [*rows, (60, 4, 5, 0)])
    assert stretches(tmp_path) == [(0, [[1, 0], [2, 0], [3, 0]]), (50, [[4, 0]])]
    assert "1 of 6 rows (line 7): not 10 s long" in reasons(tmp_path)
    assert "1 of 6 rows (line 6): the same as another" in reasons(tmp_path)


@pytest.mark.parametrize(("step", "kept"), [(5, [0, 10, 20, 30]), (4, [0, 12, 24, 36])])
def test_of_overlapping_rows_only_those_that_share_no_time_are_kept(tmp_path, step, kept):
    timeline(tmp_path, [(start, 10, start, 0) for start in range(0, 40, step)])
    (plan,) = make_plans(read_cohort(tmp_path), settings_of(config_with()))
    assert (plan.grid.time - plan.recordings[0].offset).tolist() == kept
    assert [row[0] for _, rows in stretches(tmp_path) for row in rows] == kept
    assert "overlapping an earlier row" in reasons(tmp_path)


def test_rounded_times_stay_one_stretch_and_a_slow_clock_does_not_drift(tmp_path):
    timeline(tmp_path, [(f"{n * 10 / 3:.2f}", 3.33333333, n, 0) for n in range(300)])
    assert len(recordings(tmp_path)) == 1
    timeline(tmp_path, [(f"{n * 10.03:.2f}", 10, n, 0) for n in range(300)])
    times = [start + 10 * k for start, rows in stretches(tmp_path) for k in range(len(rows))]
    np.testing.assert_allclose(times, np.arange(300) * 10.03, rtol=0, atol=0.1)


def test_missing_values_are_counted_and_zeros_are_values(tmp_path):
    cells = ["0,0", ",1", "NaN,1", "1,-Inf", "n/a,inf", "16777215,0"]
    timeline(tmp_path, [f"{10 * n},10,{pair}" for n, pair in enumerate(cells)])
    (plan,) = make_plans(read_cohort(tmp_path), settings_of(config_with()))
    values = plan.recordings[0].recording.signal.values
    assert plan.layout.has_signal(values).tolist() == [True, False, False, False, False, True]
    assert values[-1, 0, 0] == 16777215
    assert "4 of 6 rows have missing values (5 blank, NaN or infinite, in a, b)" in reasons(
        tmp_path
    )
    (subject,) = take_inventory(read_cohort(tmp_path), settings_of(config_with()), for_model=False)[
        "subjects"
    ]
    assert (subject["rows"], subject["missing_values"], subject["shape"]) == (6, 5, [1, 2])


def test_columns_go_by_name_and_times_and_indexes_are_no_features(tmp_path):
    timeline(tmp_path, [(0, 10, 1, 2)])
    header = ",B,End seconds,duration_seconds,A,Start Seconds,subject"
    timeline(tmp_path, [(0, 4, 10, 10, 3, 0, "p2")], header, subject="p2")
    assert stretches(tmp_path) == [(0, [[1, 2]]), (0, [[3, 4]])]
    assert "not read as features: column 1" in read_cohort(tmp_path).notices[0]
    assert len(make_plans(read_cohort(tmp_path), settings_of(config_with()))) == 1


def test_columns_of_text_or_of_nothing_are_named_and_passed_over(tmp_path):
    header = "start_seconds;duration_seconds;remarks;a;dead;b;;"
    timeline(tmp_path, ["0;10;;1,5;NaN;2;;", "10;10;checked;#DIV/0!;;4;;"], header)
    np.testing.assert_array_equal(stretches(tmp_path)[0][1], [[1.5, 2], [np.nan, 4]])
    assert "remarks (text), dead (every value is missing)." in read_cohort(tmp_path).notices[0]


def test_a_clock_among_the_features_is_pointed_out(tmp_path):
    timeline(tmp_path, [(10 * n, 10, n % 3, n) for n in range(30)], seizures="p1,200,260")
    (notice,) = read_cohort(tmp_path).notices
    assert "b rises with every row" in notice


@pytest.mark.parametrize("part", ["p1", "p1/features.csv"])
def test_one_subject_finds_the_seizures_of_its_folder(tmp_path, monkeypatch, part):
    for subject in ("p1", "p2"):
        timeline(tmp_path, [(0, 10, 1, 2)], seizures="p1,5,6\np2,7,8\np1,5,6", subject=subject)
    monkeypatch.chdir(tmp_path / "p1")
    for path in (tmp_path / part, (tmp_path / part).relative_to(tmp_path / "p1")):
        (subject,) = read_cohort(path).subjects
        assert (subject.id, [s.onset for s in subject.sessions[0].seizures]) == ("p1", [5])
    (tmp_path / "seizures.csv").write_text(SEIZURES + "P01,5,6")
    with pytest.raises(InputError, match="P01 where the features have p1"):
        read_cohort(tmp_path / part)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"seizures": None}, "no seizures.csv in"),
        ({"seizures": "p1,5,6\np9,5,6"}, "line 3: the subject 'p9' has no features"),
        ({"seizures": "p1,500,60"}, "line 2: the seizure ends before it starts"),
        ({"rows": [(0, 10, 1, 2), (0, 10, 1, 3)]}, "line 2 and line 3 both start at 0 s"),
        ({"rows": [(0, 10, 1, 2), (10, 20, 1, 3)]}, "a model reads rows of one length"),
        ({"rows": [(0, 0, 1, 2)]}, "line 2: duration_seconds is '0'"),
        ({"rows": [(1.7e12, 10, 1, 2)]}, "not in a smaller unit"),
        ({"rows": [("", 10, 1, 2)]}, "line 2: start_seconds is empty"),
        ({"rows": [(0, 10, "high", 2), (10, 10, 1, 2)]}, "line 2: a is 'high'"),
        ({"rows": [(0, 10, "TRUE", 2)]}, "line 2: a is 'TRUE'"),
        ({"rows": [(0, 10, 1e39, 2)]}, "too large for single precision"),
        ({"rows": [(0, 10, 1, ""), (10, 10, "", 2)]}, "in a, b.*Drop those features"),
        ({"rows": []}, "it has no rows"),
        ({"header": "start_seconds,duration_seconds,a,A"}, "more than one column gives a"),
        ({"header": "start_seconds,duration_seconds,label,b"}, "both start_seconds and label"),
        ({"header": "when,duration_seconds,a,b"}, "neither start_seconds nor label"),
    ],
)
def test_a_bad_timeline_gets_one_message(tmp_path, changes, message):
    timeline(tmp_path, **{"rows": [(0, 10, 1, 2)]} | changes)
    with pytest.raises(InputError, match=message):
        read_cohort(tmp_path)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"features": np.zeros(4)}, r"features has the shape \(4,\). Give \(row, feature\)"),
        ({"features": np.zeros((4, 1, 1, 1, 1))}, "features has the shape"),
        ({"features": np.zeros((4, 0))}, "features has the shape"),
        ({"features": np.zeros((3, 4))}, r"label has the shape \(4,\), and features has \(3, 4\)"),
        ({"features": np.zeros((4, 2), complex)}, "Give real numbers"),
        ({"features": None}, "no key features"),
        ({"labels": [0, 0, 1, 1]}, "unknown key 'labels'"),
        ({"label": [0, np.nan, 1, 1]}, "row 1: label is nan"),
        ({"label": [1, 1, 2, 2]}, "row 2: label is 2"),
        ({"label": ["0", "0", "1", "1"]}, "label is of type"),
        ({"label": None}, "neither start_seconds nor label"),
        ({"start_seconds": [0, 600, 1200, 1800]}, "both start_seconds and label"),
        ({"group": [0, np.nan, 1, 1]}, "row 1: group is 'nan'"),
        ({"recording": list("aaab")}, "row 2: label is 1. An earlier row of the same recording"),
    ],
)
def test_bad_clips_get_one_message(tmp_path, changes, message):
    with pytest.raises(InputError, match=message):
        read_cohort(clips(tmp_path, **changes))


class Marker:
    def __init__(self, path):
        self.path = path

    def __reduce__(self):
        return self.path.touch, ()


def test_nothing_is_unpickled(tmp_path):
    clips(tmp_path, group=np.array([Marker(tmp_path / "ran")] * 4))
    with pytest.raises(InputError, match="group holds Python objects"):
        read_cohort(tmp_path)
    assert not (tmp_path / "ran").exists()


def test_files_that_inflate_lie_or_are_cut_short_are_refused(tmp_path):
    path = tmp_path / "dog.npz"
    np.savez_compressed(path, features=np.zeros((2**13, 2**14), np.int8), duration_seconds=1)
    with pytest.raises(InputError, match="would unpack to 134 MB"):
        read_cohort(path)
    header = io.BytesIO()
    fields = {"descr": "<f8", "fortran_order": False, "shape": (10**9, 10**3)}
    np.lib.format.write_array_header_1_0(header, fields)
    with zipfile.ZipFile(path, "w") as archive:
        for key in ("features", "duration_seconds"):
            archive.writestr(f"{key}.npy", header.getvalue())
    with pytest.raises(InputError, match="shorter than its header says"):
        read_cohort(path)
    whole = (clips(tmp_path) / "dog.npz").read_bytes()
    for length in range(0, len(whole), 37):
        path.write_bytes(whole[:length])
        with pytest.raises(InputError, match="damaged, or not an"):
            read_cohort(path)


def test_rows_of_one_recording_are_one_clip_and_half_precision_survives(tmp_path):
    values = np.array([[0.1], [65504], [6e-8], [3]], ">f2")
    labels = np.array([[0], [1], [0], [1]])  # As MATLAB shapes a vector.
    clips(tmp_path, features=values, recording=[b"x", b"y", b"x", b"y"], label=labels, group=None)
    found = {r.name: (r.label, r.signal.values.ravel().tolist()) for r in recordings(tmp_path)}
    assert found == {"x": (0, values[::2, 0].tolist()), "y": (1, [65504, 3])}
    assert "no group is given" in read_cohort(tmp_path).notices[0]


def test_subjects_are_pooled_only_if_their_rows_are_alike(tmp_path):
    for name, shape in (("a", (4, 2, 3, 5)), ("b", (4, 2, 3, 5)), ("c", (4, 3, 3, 5))):
        clips(tmp_path, name, features=np.ones(shape))
    config = config_with()
    plans = make_plans(read_cohort(tmp_path), settings_of(config))
    assert [plan.subject for plan in plans] == ["a", "b", "c"]
    assert "each subject gets a model of their own" in plans[0].cohort.notices[0]
    assert "(3 channels x 3 bands x 5 frames)" in str(plans[2].layout)
    config.data.subjects = "a,b"
    (pooled,) = make_plans(read_cohort(tmp_path), settings_of(config))
    assert pooled.grid.group.tolist() == [0, 0, 1, 1, 2, 2, 3, 3]


def test_rows_that_are_equal_by_chance_are_no_copies():
    rng = np.random.default_rng(0)
    for width, mean in ((1, 0.05), (2, 300), (8, 1), (40, 0.02)):
        one, other = rng.poisson(mean, (2, 3000, 1, width)).astype(np.float32)
        one[:200] = other[:200] = 0
        digests = np.concatenate([row_digests(one, []), row_digests(other, [])])
        assert len(np.unique(digests)) == 6000
        # A later export of the same rows, which goes on for longer.
        longer = row_digests(np.concatenate([one, other]), [])
        np.testing.assert_array_equal(longer[:3000], digests[:3000])


@pytest.mark.parametrize(("rows", "width"), [(1, 5), (1, 100), (20, 2)])
def test_a_copied_clip_is_recognised(rows, width):
    values = np.random.default_rng(0).normal(size=(30, rows, 1, width)).astype(np.float32)
    values[17] = values[3]
    digests = row_digests(np.concatenate(values), np.arange(30 * rows).reshape(30, rows))
    np.testing.assert_array_equal(*digests.reshape(30, rows)[[3, 17]])
    assert len(np.unique(digests)) == 29 * rows


def test_inspect_needs_no_jax(tmp_path):
    code = "import sys; sys.modules['jax'] = None; from espjax.cli import main; main()"
    command = [sys.executable, "-c", code, "inspect", str(clips(tmp_path)), "--json"]
    inventory = json.loads(subprocess.run(command, capture_output=True, check=True).stdout)
    assert inventory["format"] == "features"
    assert inventory["subjects"][0]["preictal_seconds"] == 1200


def test_the_real_sets_have_the_totals_that_their_makers_state(real_data):
    config = config_with(horizon="30min", preictal="1h")
    counts, bands = (
        take_inventory(read_cohort(real_data / name), settings_of(config), for_model=False)[
            "subjects"
        ]
        for name in ("rns", "kaggle2014_bands")
    )
    assert sum(subject["recorded_seconds"] for subject in counts) == 134_616 * 3600
    assert sum(subject["seizures"] for subject in counts) == 1785
    assert sum(subject["recordings"] for subject in bands) == 4067
