"""Lets the commands that follow a run read tables and files as a run did, or as the user says."""

import argparse
import dataclasses

from espjax.errors import InputError
from espjax.files.conventions import Conventions

KEYS = [field.name for field in dataclasses.fields(Conventions)]


def allow_conventions(parser: argparse.ArgumentParser) -> None:
    """Lets the command take `--config.KEY=VALUE` without a config."""
    parser.set_defaults(config=())


def changed(stored: Conventions, args: argparse.Namespace) -> Conventions:
    return Conventions.of(vars(stored) | conventions_from(args))


def conventions_from(args: argparse.Namespace) -> dict[str, str]:
    """Returns what the user set with `--config.data.KEY=VALUE`."""
    for key in args.config_changes:
        if key.removeprefix("data.") not in KEYS or not key.startswith("data."):
            raise InputError(
                f"this command takes no --config.{key}. Of a config it takes only "
                f"{', '.join(f'data.{name}' for name in KEYS)}."
            )
    return {key.removeprefix("data."): value for key, value in args.config_changes.items()}
