"""Passes on what JAX says of a missing, broken or full accelerator, with the remedy."""

import contextlib
import logging
from collections.abc import Iterator

from espjax.errors import InputError

_INSTALL = 'In the espjax folder, run: pip install ".[{}]"'
_OR_CPU = "JAX_PLATFORMS=cpu chooses the CPU on purpose."


def _remedy(text: str) -> str | None:
    if "tpu" in text.lower():
        return f"{_INSTALL.format('tpu')}, and let no other process hold the TPU. {_OR_CPU}"
    if "cuda" in text.lower():
        return f"{_INSTALL.format('cuda')}, and check the driver with nvidia-smi. {_OR_CPU}"
    return None


class _Relay(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        text = record.getMessage()
        if record.exc_info:
            text += f": {_first_line(record.exc_info[1])}"
        if remedy := _remedy(text):
            logging.getLogger(__name__).warning(
                "Warning from JAX: %s. %s", text.rstrip("."), remedy
            )


@contextlib.contextmanager
def explained() -> Iterator[None]:
    """Imports no JAX, so every command may use it."""
    theirs, relay = logging.getLogger("jax._src.xla_bridge"), _Relay(logging.WARNING)
    theirs.addHandler(relay)
    try:
        yield
    except (RuntimeError, ValueError) as error:
        text = _first_line(error)
        if text.startswith("Unable to initialize backend"):
            raise InputError(f"JAX cannot start: {text}. {_remedy(text) or _OR_CPU}") from error
        if text.startswith("RESOURCE_EXHAUSTED") and "memory" in text.lower():
            raise InputError(
                f"The device ran out of memory ({text}). Run the same command with a smaller "
                "--config.train.micro_batch, such as 1: it goes on where it stopped. A model with "
                "batch statistics needs a new run with a smaller --config.train.batch_size."
            ) from error
        raise
    finally:
        theirs.removeHandler(relay)


def _first_line(error: BaseException | None) -> str:
    return str(error).strip().partition("\n")[0][:300].rstrip(". ")
