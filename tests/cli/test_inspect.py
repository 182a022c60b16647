import json
import subprocess
import sys

import pytest

from espjax.cli import main
from tests.fixtures.edf import write_edf
from tests.fixtures.skeleton import write_skeleton
from tests.fixtures.sources import at, write_text


def inspect(capsys, *arguments):
    assert main(["inspect", *map(str, arguments), "--json"]) == 0
    return json.loads(capsys.readouterr().out)


@pytest.fixture
def anna(tmp_path):
    write_edf(tmp_path / "a.edf", seconds=20000)
    rows = "subject,file,onset,end\nanna,a.edf,4000,4060\nanna,a.edf,5000,5030"
    write_text(tmp_path / "seizures.csv", rows)
    return tmp_path


def test_onsets_at_4000_and_5000_seconds(anna, capsys):
    found = inspect(capsys, anna)
    assert found["subjects"] == [
        {
            "id": "anna",
            "recordings": 1,
            "recorded_seconds": 20000,
            "seizures": 2,
            "usable_seizures": 1,
            "preictal_seconds": 3700 - 1900,
            "interictal_seconds": 20000 - 5030 - 4 * 3600,
            "rates": [256],
            "channels": [2],
        }
    ]
    (unused,) = found["skipped"]
    assert "seizure at 5000 s" in unused["path"]
    assert "not a lead seizure" in unused["reason"]
    shorter = inspect(capsys, anna, "--config.protocol.interictal_margin=1h")
    assert shorter["subjects"][0]["interictal_seconds"] == 400 + 20000 - 5030 - 3600


def test_the_table(anna, capsys):
    assert main(["inspect", str(anna)]) == 0
    lines = [" ".join(line.split()) for line in capsys.readouterr().out.splitlines()]
    assert "anna 1 2 1 5.6 h 30 min 570 s 2 256" in lines
    assert "Seizures not used: 1" in lines


def test_one_file_in_three_lacks_fz_and_pz(tmp_path, capsys):
    for number, labels in enumerate((["Fz", "Cz", "Pz"], ["Cz"], ["Pz", "Fz", "Cz"])):
        write_edf(tmp_path / f"{number}.edf", labels, 100, start=at(100 * number))
    write_text(tmp_path / "seizures.csv", "subject,file,onset,end\nanna,0.edf,1,2")
    assert "1 of 3 recordings cannot give" in inspect(capsys, tmp_path)["notices"][0]
    found = inspect(capsys, tmp_path, "--config.data.channels=FZ-CZ,CZ-PZ")
    assert found["subjects"][0]["recordings"] == 2
    assert found["skipped"][0]["path"] == "1.edf"
    assert "no FZ, PZ" in found["skipped"][0]["reason"]


@pytest.mark.parametrize(
    ("name", "cause"), [("absent", "no such folder"), (".", "no dataset found")]
)
def test_a_folder_without_data_is_one_message(tmp_path, capsys, name, cause):
    assert main(["inspect", str(tmp_path / name)]) == 2
    assert cause in capsys.readouterr().err


@pytest.mark.slow
def test_no_heavy_library_is_imported(anna):
    program = (
        "import sys; from espjax.cli import main; main(['inspect', sys.argv[1]]); "
        "assert not {'jax', 'scipy', 'h5py', 'matplotlib'} & set(sys.modules)"
    )
    subprocess.run([sys.executable, "-c", program, anna], check=True, capture_output=True)


def test_totals_of_chbmit(real_data, tmp_path, capsys):
    found = inspect(capsys, write_skeleton(real_data, tmp_path))
    keys = ("recordings", "recorded_seconds", "seizures", "interictal_seconds")
    totals = [sum(subject[key] for subject in found["subjects"]) for key in keys]
    assert (len(found["subjects"]), totals) == (23, [686, 3_538_567, 198, 2_027_446])
    assert "clocks" not in " ".join(found["notices"])
    interictal = {subject["id"]: subject["interictal_seconds"] for subject in found["subjects"]}
    assert [interictal[name] for name in ("chb02", "chb08", "chb12", "chb24")] == [
        93759,
        3623,
        0,
        0,
    ]
