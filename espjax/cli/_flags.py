"""The flags that several commands share."""

import argparse
from pathlib import Path

from ml_collections import ConfigDict

from espjax.config import base_config
from espjax.config.composition import with_search
from espjax.config.loading import apply_changes, get_config
from espjax.config.settings import require_section


def add_config_flags(
    parser: argparse.ArgumentParser,
    *,
    required: bool = True,
    data: bool = True,
    several: bool = False,
) -> None:
    """Adds --config, which `several` lets the user repeat, and with `data` the data's flags."""
    parser.add_argument(
        "--config",
        required=required,
        action="append" if several else "store",
        metavar="NAME[:VARIANT]",
        help="a packaged config such as mvit, or a file; change it with --config.KEY=VALUE",
    )
    if data:
        parser.add_argument(
            "--data",
            type=Path,
            metavar="PATH",
            help="a folder of EEG (default: a simulated cohort)",
        )
        parser.add_argument(
            "--data_dir",
            "--data-dir",
            type=Path,
            metavar="DIR",
            help="where built datasets are kept (default: TFDS's folder)",
        )


def config_from(args: argparse.Namespace, name: str | None = None) -> ConfigDict:
    """Returns the config that the flags describe; `name` picks one of several."""
    name = name or args.config
    config = get_config(name) if name else base_config()
    # Flags and commands reach into the sections before the settings are checked.
    for key, usual in base_config().items():
        if isinstance(usual, ConfigDict) and key != "estimator":
            require_section(key, config.get(key))
    for flag, key in (("data", "path"), ("data_dir", "cache")):
        if getattr(args, flag, None) is not None:
            config.data[key] = str(getattr(args, flag))
    return with_search(apply_changes(config, args.config_changes), getattr(args, "search", ()))


def add_search_flag(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--search",
        action="append",
        default=[],
        metavar="KEY=A,B,...",
        help="each fold chooses among these values, without its test data; may be repeated",
    )


def add_model_flags(parser: argparse.ArgumentParser) -> None:
    """Adds `folder` and `subject`."""
    parser.add_argument("folder", type=Path, metavar="RUN", help="a run folder")
    parser.add_argument("--subject", help="whose model, where each subject has one")


def add_rate_flag(parser: "argparse._ActionsContainer") -> None:
    parser.add_argument(
        "--rate", type=float, metavar="HZ", help="for files that state none (default: the run's)"
    )


def add_band_flag(parser: "argparse._ActionsContainer") -> None:
    parser.add_argument(
        "--allow-missing-band",
        action="store_true",
        help="score EEG that lacks a band that the model reads; the output says so",
    )
