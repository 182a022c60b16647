from pathlib import Path

import pytest

from espjax import cli
from espjax.errors import InputError
from espjax.files import urls


@pytest.mark.parametrize(
    ("path", "url"),
    [
        ("gs://lab/runs/a/", "gs://lab/runs/a"),
        (Path("gs://lab/runs/a"), "gs://lab/runs/a"),
        ("S3://lab//a", "s3://lab/a"),
        ("runs/gs:/a", None),
        ("C:/runs", None),
        ("10:30/a", None),
        ("mvit:paper", None),
    ],
)
def test_a_buckets_address_is_told_from_a_local_path(path, url):
    assert urls.url_of(path) == url


@pytest.mark.parametrize("url", ["s3://lab/../other", "gs://", "s3://lab/a?versionId=1"])
def test_an_address_that_names_no_folder_is_refused(url):
    with pytest.raises(InputError, match="not a folder in a bucket"):
        urls.url_of(url)


def test_a_local_folder_whose_name_ends_in_a_colon_is_no_address(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("day1:").mkdir()
    assert urls.url_of("day1:/run") is None


@pytest.mark.parametrize(
    ("words", "says"),
    [
        ("train --config=mvit --workdir=az://lab/run", "az://lab/run: espjax knows only"),
        ("train --config=mvit --data_dir=hdfs://lab/tfds", "hdfs://lab/tfds: espjax knows only"),
        ("predict https://127.0.0.1/run a.edf", "https://127.0.0.1/run: espjax knows only"),
        ("train --config=mvit --data=s3://lab/eeg", "s3://lab/eeg: this must be a path"),
        ("inspect s3://lab/eeg", "s3://lab/eeg: this must be a path"),
        ("predict run a.edf s3://lab/b.edf", "s3://lab/b.edf: this must be a path"),
        ("export run --format=onnx --out=s3://lab/a.onnx", "s3://lab/a.onnx: this must be a path"),
        ("download chbmit s3://lab/eeg --url=http://127.0.0.1:9", "s3://lab/eeg: this must be"),
        ("build --config=mvit --config.data.path=s3://lab/eeg", "s3://lab/eeg: this must be"),
    ],
)
def test_any_other_url_is_refused_and_makes_no_folder(words, says, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    assert cli.main(words.split()) == 2
    assert says in capsys.readouterr().err
    assert not list(tmp_path.iterdir())
