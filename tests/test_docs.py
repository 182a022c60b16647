"""Runs what the README and the manual show, on a tiny lab folder under the names that they use."""

import re
import shlex
import shutil
from pathlib import Path

import numpy as np
import pytest

import espjax
from espjax import cli
from espjax.cli._flags import config_from
from espjax.config import base_config
from espjax.config.loading import flatten, get_config
from tests.fixtures.runs import RATE, brief, changes_for, write_file, write_lab

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]

# These need the network, outside weights, hours, or a fixture that a test of their own builds.
ONLY_PARSED = r" download |:paper|:bm4|segformer|small_cnn|beam_runner| stream \S+$"
RUN_ELSEWHERE = ("own-model.md", "tfds.md")


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text(), re.MULTILINE | re.DOTALL)


def commands(page):
    lines = (
        "".join(blocks(page, "sh")).replace("python -m espjax.main", "espjax train").splitlines()
    )
    shown = [shlex.split(line.partition(" > ")[0], comments=True) for line in lines]
    return [words[1:] for words in shown if words[:1] == ["espjax"]]


@pytest.fixture(scope="module")
def home(tmp_path_factory):
    home = tmp_path_factory.mktemp("home")
    lab = write_lab(home / "lab", subjects=("chb01", "chb02"))
    for name in ("ward", "CHBMIT", "chbmit", "data/chbmit", "DELHI"):
        (home / name).parent.mkdir(exist_ok=True)
        (home / name).symlink_to(lab)
    for name in ("night.edf", "chb01_03.edf"):
        write_file(home / name, np.random.default_rng(0).normal(0, 10, (2, 43 * 60 * RATE)))
    espjax.train_and_evaluate(brief(lab, "mvit"), home / "runs/chb01")
    for name in ("predictions.csv", "seizures.csv"):
        shutil.copy(home / "runs/chb01" / name, home)
    return home


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    text = page.read_text()
    for path, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", text):
        target = page.parent / path if path else page
        assert target.exists(), path
        if anchor:
            titles = re.findall(r"^#+ (.*)", target.read_text().lower(), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", title).replace(" ", "-") for title in titles]


def test_the_readme_lists_every_page_and_every_setting_is_explained():
    assert {page.name for page in PAGES[1:]} <= set(
        re.findall(r"docs/([\w-]+\.md)", PAGES[0].read_text())
    )
    explained = re.findall(
        r"^\| `([\w.]+)`", (ROOT / "docs/configuration.md").read_text(), re.MULTILINE
    )
    assert set(explained) == set(flatten(base_config().to_dict())) - {"front_end.name"}


@pytest.mark.slow
@pytest.mark.parametrize("page", list(filter(commands, PAGES)), ids=lambda page: page.name)
def test_the_commands_work(page, home, monkeypatch, capsys):
    monkeypatch.chdir(home)
    for words in commands(page):
        words = [word.replace("NAME.py", "mvit.py") for word in words]
        args = cli._parse(words)
        if re.search(ONLY_PARSED, " ".join(["espjax", *words])):
            names = getattr(args, "config", [])
            for name in [names] if isinstance(names, str) else names:
                assert page.name in RUN_ELSEWHERE or config_from(args, name).model.name
            continue
        if getattr(args, "config", None):
            data = getattr(args, "data", None) or "lab"
            words += [f"--config.{k}={v}" for k, v in changes_for(data, "mvit").items()]
        if "--speed=60" in words:
            words.append("--speed=max")
        assert cli.main(words) == 0, capsys.readouterr().err


@pytest.mark.slow
@pytest.mark.parametrize("name", ["api.md", "configuration.md", "inference.md"])
def test_the_snippets_run(name, home, monkeypatch, capsys):
    monkeypatch.chdir(home)
    cut_short = changes_for("lab", "mvit")
    monkeypatch.setattr(espjax, "get_config", lambda n, c: get_config(n, c | cut_short))
    eeg = espjax.read_eeg("night.edf").microvolts
    given = {"espjax": espjax, "Path": Path, "amplifier_labels": ["C3", "C4"]}
    given |= {"chunks": np.split(eeg[:, :6000], 6, axis=1), "windows": eeg[None, :, : 4 * RATE]}
    if name == "inference.md":
        for kind in ("onnx", "stablehlo"):
            assert (
                cli.main(["export", "runs/chb01", f"--format={kind}", f"--out=chb01.{kind}"]) == 0
            )
    capsys.readouterr()
    for snippet in blocks(ROOT / "docs" / name, "python"):
        if "open_dataset" not in snippet:  # test_own_trainer.py runs that one.
            exec(snippet, given)
    if name == "configuration.md":
        assert given["get_config"]().protocol.split == "chronological"
    else:
        assert capsys.readouterr().out


def test_no_snippet_goes_untested():
    tested = {"api.md", "configuration.md", "inference.md", *RUN_ELSEWHERE}
    assert {page.name for page in PAGES if blocks(page, "python")} == tested
