import importlib.metadata
import json
import shutil
import subprocess
import sys
import types
from pathlib import Path

import pytest

NOTEBOOKS = sorted((Path(__file__).parents[1] / "colab").glob("*.ipynb"))
WHEEL = "espjax-0.3.0-py3-none-any.whl"
each_notebook = pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)


def code_cells(path):
    return [cell for cell in json.loads(path.read_text())["cells"] if cell["cell_type"] == "code"]


def test_there_are_three_without_outputs():
    assert len(NOTEBOOKS) == 3
    assert not any(c["outputs"] or c["execution_count"] for n in NOTEBOOKS for c in code_cells(n))


@pytest.fixture
def runtime(tmp_path, monkeypatch):
    """Runs a notebook's first two cells on a new stand-in for Colab, and returns what happened."""
    content, google_drive = tmp_path / "content", tmp_path / "Google Drive"
    (google_drive / "MyDrive").mkdir(parents=True)
    packages = [types.SimpleNamespace(name=name, version="0.7.2") for name in ("jax", "jaxlib")]
    monkeypatch.setattr(importlib.metadata, "distributions", lambda: packages)

    def start(path, pip_says="", **options):
        shutil.rmtree(content, ignore_errors=True)
        content.mkdir()
        monkeypatch.chdir(content)
        seen = types.SimpleNamespace(uploads=0, command=None, names={}, drive=content / "drive")

        def upload():
            seen.uploads += 1
            Path(WHEEL).write_text("a wheel")
            return {WHEEL: b"a wheel"}

        def pip(words, **_):
            seen.command = words
            return subprocess.CompletedProcess(words, bool(pip_says), "", pip_says)

        drive = types.SimpleNamespace(mount=lambda at: Path(at).symlink_to(google_drive))
        colab = types.SimpleNamespace(drive=drive, files=types.SimpleNamespace(upload=upload))
        monkeypatch.setitem(sys.modules, "google.colab", colab)
        monkeypatch.setattr(subprocess, "run", pip)
        first, second = ("".join(cell["source"]) for cell in code_cells(path)[:2])
        exec(first, seen.names)
        exec(
            "".join(f"{k} = {v!r}\n" for k, v in options.items()).replace("/content", str(content)),
            seen.names,
        )
        exec(second.replace("/content", str(content)), seen.names)
        return seen

    return start


@each_notebook
def test_as_shipped_it_asks_for_an_upload_and_keeps_the_jax_that_is_there(path, runtime):
    seen = runtime(path)
    assert seen.command[-3:] == [str(Path.cwd() / WHEEL), "jax==0.7.2", "jaxlib==0.7.2"]
    assert not any(seen.names.get(option) for option in ("DOWNLOAD", "USE_DRIVE"))
    assert not seen.drive.exists()


@each_notebook
def test_after_a_disconnect_it_finds_the_upload_and_the_runs_on_drive(path, runtime):
    before = runtime(path, USE_DRIVE=True)
    (before.names["runs"] / "checkpoint").touch()
    after = runtime(path, USE_DRIVE=True)
    assert (before.uploads, after.uploads) == (1, 0)
    assert Path(after.command[-3]).read_text() == "a wheel"
    assert (after.names["runs"] / "checkpoint").exists()


@each_notebook
def test_data_on_drive_mounts_it(path, runtime):
    option = "TUSZ" if "mlspred" in path.name else "DATA"
    assert runtime(path, **{option: "/content/drive/MyDrive/eeg"}).drive.exists()


@pytest.mark.parametrize(
    ("source", "given"),
    [
        ("https://example.org/lab/espjax", "git+https://example.org/lab/espjax"),
        ("git+ssh://example.org/espjax.git", "git+ssh://example.org/espjax.git"),
        (f"https://example.org/{WHEEL}", f"https://example.org/{WHEEL}"),
    ],
)
def test_an_address_goes_to_pip_in_the_form_that_it_takes(source, given, runtime):
    seen = runtime(NOTEBOOKS[0], SOURCE=source)
    assert (seen.command[-3], seen.uploads) == (given, 0)


def test_pips_complaint_is_shown(runtime):
    with pytest.raises(RuntimeError, match="No matching distribution"):
        runtime(NOTEBOOKS[0], pip_says="No matching distribution")


@pytest.mark.notebooks
@each_notebook
def test_it_runs_from_top_to_bottom_on_simulated_data_and_draws(path, tmp_path):
    nbclient, nbformat = map(pytest.importorskip, ("nbclient", "nbformat"))
    notebook = nbformat.read(path, as_version=4)
    client = nbclient.NotebookClient(
        notebook, timeout=900, resources={"metadata": {"path": tmp_path}}
    )
    try:
        client.execute()
    finally:
        nbformat.write(notebook, tmp_path / path.name)  # To look at, with --basetemp.
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", ())]
    text = "".join(output.get("text", "") for output in outputs)
    assert "is SIMULATED" in text
    assert "Warning:" not in text
    assert "Not run" not in text
    assert sum("image/png" in output.get("data", ()) for output in outputs) >= 2
