"""Runs what the README and the manual show, on tiny data under the names that they use."""

import json
import re
import runpy
import shlex
import shutil
import subprocess
from pathlib import Path

import numpy as np
import pytest

import espjax
from espjax import cli
from espjax.cli._flags import config_from
from espjax.config.loading import flatten, get_config
from tests.fixtures.runs import RATE, brief, changes_for, write_file, write_lab

ROOT = Path(__file__).parents[1]
DOCS = ROOT / "docs"
PAGES = {page.name: page for page in [ROOT / "README.md", *sorted(DOCS.rglob("*.md"))]}

# These need the network, outside weights, hours, or a fixture that a test of their own builds.
ONLY_PARSED = r" download |s3://|:paper|:bm4|segformer|small_cnn|beam_runner| stream \S+$"
RUN_ELSEWHERE = ("contributing.md", "methods.md", "own-model.md", "own-trainer.md", "tfds.md")
HOUR = 3600


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text(), re.MULTILINE | re.DOTALL)


def commands(page):
    lines = (
        "".join(blocks(page, "sh")).replace("python -m espjax.main", "espjax train").splitlines()
    )
    shown = [shlex.split(line.partition(" > ")[0], comments=True) for line in lines]
    return [words[1:] for words in shown if words[:1] == ["espjax"] and words[1] != "--version"]


def write_features(home):
    random = np.random.default_rng(0)
    (home / "counts/anna").mkdir(parents=True)
    rows = [f"{hour * HOUR},{HOUR},{random.normal():.4f}" for hour in range(300)]
    (home / "counts/anna/features.csv").write_text(
        "\n".join(["start_seconds,duration_seconds,spikes", *rows])
    )
    rows = [f"anna,{hour * HOUR + 1800},{hour * HOUR + 1860}" for hour in (70, 150, 260)]
    (home / "counts/seizures.csv").write_text(
        "\n".join(["subject,onset_seconds,end_seconds", *rows])
    )
    for folder in ("bands", "new"):
        (home / folder).mkdir()
        clips = {"features": random.normal(size=(24, 2, 8, 4)), "duration_seconds": 600}
        np.savez(home / folder / "Dog_2.npz", **clips, label=np.arange(24) % 2, group=range(24))


@pytest.fixture(scope="module")
def home(tmp_path_factory):
    home = tmp_path_factory.mktemp("home")
    lab = write_lab(home / "lab", subjects=("chb01", "chb02"))
    write_features(home)
    (home / "mine.py").write_text(blocks(PAGES["methods.md"], "python")[0])
    links = dict.fromkeys(("ward", "CHBMIT", "chbmit", "data/chbmit", "DELHI", "ARITHMETIC"), lab)
    for name, target in (links | {"KAGGLE": home / "bands", "COUNTS": home / "counts"}).items():
        (home / name).parent.mkdir(exist_ok=True)
        (home / name).symlink_to(target)
    for name in ("night.edf", "chb01_03.edf"):
        write_file(home / name, np.random.default_rng(0).normal(0, 10, (2, 43 * 60 * RATE)))
    espjax.train_and_evaluate(brief(lab, "mvit"), home / "runs/chb01")
    for name in ("predictions.csv", "seizures.csv"):
        shutil.copy(home / "runs/chb01" / name, home)
    return home


def cut_short(args):
    """Returns flags that make the command's run a brief one."""
    data = str(getattr(args, "data", None) or getattr(args, "path", None) or "lab")
    if data.lower() == "counts":
        return []
    names = [args.config] if isinstance(args.config, str) else args.config
    known = flatten(get_config(names[0]).to_dict())
    changes = changes_for(data, "mvit")
    if data in ("bands", "KAGGLE"):
        changes["protocol.folds"] = 2
    return [f"--config.{key}={value}" for key, value in changes.items() if key in known]


@pytest.mark.parametrize("name", PAGES)
def test_links_lead_somewhere(name):
    page = PAGES[name]
    for path, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", page.read_text()):
        target = page.parent / path if path else page
        assert target.exists(), path
        if anchor:
            titles = re.findall(r"^#+ (.*)", target.read_text().lower(), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", title).replace(" ", "-") for title in titles]


def test_the_pages_that_the_code_names_exist():
    files = [*ROOT.glob("colab/*.ipynb"), *ROOT.glob("configs/*.py"), *ROOT.glob("espjax/**/*.py")]
    named = {path for file in files for path in re.findall(r"docs/[\w/-]+\.md", file.read_text())}
    assert named
    assert [path for path in named if not (ROOT / path).exists()] == []


def test_the_index_lists_every_page():
    listed = re.findall(r"([\w-]+\.md)\)", PAGES["index.md"].read_text())
    assert sorted(listed) == sorted(set(PAGES) - {"README.md", "index.md"})


def test_the_generated_pages_are_in_step_with_the_code():
    for page, content in runpy.run_path(str(DOCS / "generate.py"))["pages"]().items():
        assert page.read_text(encoding="utf-8") == content, "Run: python docs/generate.py"


@pytest.mark.parametrize(
    "example", blocks(PAGES["commands.md"], "text"), ids=lambda e: e.split()[1]
)
def test_each_commands_own_example_parses(example):
    for line in example.splitlines():
        assert cli._parse(shlex.split(line.partition(" > ")[0], comments=True)[1:]).run


@pytest.mark.slow
@pytest.mark.parametrize("name", [n for n in PAGES if commands(PAGES[n]) and n != "tutorial.md"])
def test_the_commands_work(name, home, monkeypatch, capsys):
    monkeypatch.chdir(home)
    for words in commands(PAGES[name]):
        words = [word.replace("NAME", "mvit") for word in words]
        args = cli._parse(words)
        if re.search(ONLY_PARSED, " ".join(["espjax", *words])):
            configs = getattr(args, "config", [])
            for config in [configs] if isinstance(configs, str) else configs:
                assert name in RUN_ELSEWHERE or config_from(args, config).model.name
            continue
        if getattr(args, "config", None):
            words += cut_short(args)
        if "--speed=60" in words:
            words.append("--speed=max")
        assert cli.main(words) == 0, capsys.readouterr().err


@pytest.mark.slow
@pytest.mark.thorough
def test_the_tutorial_works_as_written_and_prints_what_it_shows(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    page = PAGES["tutorial.md"]
    for line in "".join(blocks(page, "sh")[1:]).splitlines():
        if line.startswith("espjax"):
            assert cli.main(shlex.split(line.partition(" > ")[0])[1:]) == 0
        else:
            subprocess.run(line, shell=True, check=True)

    printed = "".join(capsys.readouterr()) + Path("understood.csv").read_text("utf-8-sig")
    for line in "".join(blocks(page, "text")).splitlines():
        # The last digits of training differ between processors.
        assert line.partition("validation AUC")[0].strip(".") in printed
    metrics = json.loads(Path("runs/first/metrics.json").read_text())
    assert metrics["verdict"]["outcome"] == "better"
    assert metrics["forecast"]["auc"] == pytest.approx(0.97, abs=0.02)
    assert Path("risk.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.slow
def test_the_example_is_never_written_over_a_folder(tmp_path, capsys):
    (tmp_path / "mine.txt").write_text("kept")
    assert cli.main(["example", str(tmp_path)]) == 2
    assert "exists already" in capsys.readouterr().err
    assert [path.name for path in tmp_path.iterdir()] == ["mine.txt"]


@pytest.mark.slow
@pytest.mark.parametrize("name", ["api.md", "configuration.md", "inference.md"])
def test_the_snippets_run(name, home, monkeypatch, capsys):
    monkeypatch.chdir(home)
    brevity = changes_for("lab", "mvit")
    monkeypatch.setattr(espjax, "get_config", lambda n, c: get_config(n, c | brevity))
    eeg = espjax.read_eeg("night.edf").microvolts
    given = {"espjax": espjax, "Path": Path, "amplifier_labels": ["C3", "C4"]}
    given |= {"chunks": np.split(eeg[:, :6000], 6, axis=1), "windows": eeg[None, :, : 4 * RATE]}
    if name == "inference.md":
        for kind in ("onnx", "stablehlo"):
            assert (
                cli.main(["export", "runs/chb01", f"--format={kind}", f"--out=chb01.{kind}"]) == 0
            )
    capsys.readouterr()
    for snippet in blocks(PAGES[name], "python"):
        exec(snippet, given)
    if name == "configuration.md":
        assert given["get_config"]().protocol.split == "chronological"
    else:
        assert capsys.readouterr().out


def test_no_snippet_goes_untested():
    tested = {"api.md", "configuration.md", "inference.md", *RUN_ELSEWHERE}
    assert {name for name, page in PAGES.items() if blocks(page, "python")} == tested
