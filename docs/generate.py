"""Writes the parts of the reference that the code knows: `python docs/generate.py`."""

import argparse
import importlib
import inspect
import pkgutil
import re
from pathlib import Path

import espjax
from espjax import cli
from espjax.config.reference import with_reference

REFERENCE = Path(__file__).parent / "reference"
MARK = "<!-- The rest of this page is written by `python docs/generate.py`. -->"


def pages() -> dict[Path, str]:
    """Returns what each generated page should hold."""
    commands, api, settings = (
        REFERENCE / f"{name}.md" for name in ("commands", "api", "configuration")
    )
    names = [module.name for module in pkgutil.iter_modules(cli.__path__) if module.name[0] != "_"]
    functions = [name for name in espjax.__all__ if inspect.isfunction(getattr(espjax, name))]
    return {
        commands: _after_mark(commands, [_command(name) for name in names]),
        api: _after_mark(api, ["## Functions", *map(_function, functions)]),
        settings: with_reference(settings.read_text(encoding="utf-8")),
    }


def _after_mark(path: Path, parts: list[str]) -> str:
    return "\n\n".join([path.read_text(encoding="utf-8").partition(MARK)[0] + MARK, *parts]) + "\n"


def _command(name: str) -> str:
    module, parser = importlib.import_module(f"espjax.cli.{name}"), argparse.ArgumentParser()
    module.add_arguments(parser)
    rows = [
        f"| `{_usage(action)}` | {_as_markdown((action.help or '') % vars(action))} |"
        for action in parser._actions[1:]
        if action.help != argparse.SUPPRESS
    ]
    table = "\n".join(["| Argument | Meaning |", "|---|---|", *rows])
    example = f"```text\n{module.EXAMPLE.replace(chr(10) + '  ', chr(10))}\n```"
    return "\n\n".join([f"## {name}", _as_markdown(inspect.getdoc(module) or ""), example, table])


def _usage(action: argparse.Action) -> str:
    value = str(action.metavar or r"\|".join(action.choices or ()) or action.dest.upper())
    if action.option_strings:
        return action.option_strings[-1] + ("" if action.nargs == 0 else f"={value}")
    return {"?": f"[{value}]", "*": f"[{value} ...]", "+": f"{value} ..."}.get(
        str(action.nargs), value
    )


def _function(name: str) -> str:
    function = getattr(espjax, name)
    bare = inspect.Signature(
        [
            parameter.replace(annotation=parameter.empty)
            for parameter in inspect.signature(function).parameters.values()
        ]
    )
    text = re.sub(r"^    (\w+): ", r"- `\1`: ", inspect.getdoc(function) or "", flags=re.MULTILINE)
    text = re.sub(r"\n {8}", " ", text)
    for heading, words in (("Args:", "It takes:"), ("Raises:", "It raises:")):
        text = text.replace(heading, f"{words}\n")
    return f"### {name}\n\n`espjax.{name}{bare}`\n\n{text}"


def _as_markdown(text: str) -> str:
    """Sets flags as code, where help text leaves them bare."""
    parts = text.split("`")
    parts[::2] = [re.sub(r"--\w[\w.=/-]*\w", r"`\g<0>`", part) for part in parts[::2]]
    return "`".join(parts).replace("|", r"\|")


if __name__ == "__main__":
    for page, content in pages().items():
        page.write_text(content, encoding="utf-8")
