"""Finds the files of a Hugging Face model, in a folder or by the model's name."""

import logging
import re
from collections.abc import Sequence
from pathlib import Path

from espjax.errors import InputError, import_extra
from espjax.files.atomic import from_home


def find_file(source: str, names: Sequence[str], remedy: str) -> Path:
    """Returns the first of the files `names` that `source` has.

    Args:
        source: A folder, or a name such as "nvidia/mit-b0". The hub is asked only if no
            file is in its local cache.
        names: In order of preference.
        remedy: Ends the message when there is no such file.
    """
    folder = from_home(source)
    wanted = " or ".join(names)
    if source and folder.is_dir():
        for name in names:
            if (folder / name).is_file():
                return folder / name
        raise InputError(f"{source}: the folder has no {wanted}. {remedy}")
    # A mistyped path must not be sent to the hub as if it were a name.
    if not re.fullmatch(r"\w[\w.-]*/\w[\w.-]*", source) or folder.exists():
        raise InputError(f"{source!r} is neither a folder nor a name like owner/model. {remedy}")

    hub = import_extra("huggingface_hub", "pretrained")
    for name in names:
        if isinstance(cached := hub.try_to_load_from_cache(source, name), str):
            return Path(cached)
    logging.getLogger("espjax").warning(f"Fetching {wanted} of {source} from Hugging Face.")
    for name in names:
        try:
            return Path(hub.hf_hub_download(source, name))
        # The client raises its HTTP library's errors, which differ between its versions.
        except Exception as error:
            absent = isinstance(error, hub.errors.EntryNotFoundError)
            if not absent or isinstance(error, hub.errors.LocalEntryNotFoundError):
                raise InputError(
                    f"{source}: there is no such folder, and {name} could not be fetched from "
                    f"Hugging Face ({type(error).__name__}). {remedy}"
                ) from error
    raise InputError(f"{source}: the model on Hugging Face has no {wanted}. {remedy}")
