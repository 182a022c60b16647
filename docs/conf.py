"""Builds the manual as a site. Its pages stay plain Markdown, so index.md's links are the menu."""

import re
from pathlib import Path

project = html_title = "espjax"
extensions = ["myst_parser"]
myst_heading_anchors = 3
html_theme = "furo"
html_show_copyright = html_show_sphinx = html_copy_source = html_use_index = False


def menu(index):
    """Returns a hidden table of contents for each heading of the index."""
    for part in index.split("\n## ")[1:]:
        pages = re.findall(r"\]\(([\w/-]+)\.md\)", part)
        yield "\n".join(["```{toctree}", ":hidden:", f":caption: {part.splitlines()[0]}", *pages])
        yield "```\n"


def prepare(app, name, source):
    # Links out of the manual, such as to a notebook, work in the repository only.
    depth = len(Path(name).parts)
    source[0] = re.sub(rf"\[([^\]]+)\]\((?:\.\./){{{depth}}}([^)]+)\)", r"\1 (`\2`)", source[0])
    source[0] = source[0].replace("```csv\n", "```text\n")
    if name == "index":
        source[0] = "\n".join([source[0], *menu(source[0])])


def setup(app):
    app.connect("source-read", prepare)
