"""Several processes that train one model: each takes a share of the work, and one writes."""

from collections.abc import Callable

import jax
import numpy as np
from jax.experimental import multihost_utils
from jaxtyping import Float, Int

from espjax.errors import InputError

_STEPS_BETWEEN_ASKING = 8


def join(hosts: str) -> None:
    """Joins the other processes, given `auto` or `ADDRESS:PORT,COUNT,INDEX`."""
    try:
        if hosts == "auto":
            jax.distributed.initialize()
        else:
            address, count, index = hosts.split(",")
            # By default the first process would listen on every interface.
            local = address if address.startswith(("127.", "localhost:")) else None
            jax.distributed.initialize(
                address, int(count), int(index), coordinator_bind_address=local
            )
    except ValueError as error:
        raise InputError(
            f"--hosts={hosts}: cannot join ({error}). Use auto on a TPU pod or under Slurm; "
            "elsewhere give the first host, the count and this one's index, as in node1:8476,2,0."
        ) from error
    # On JAX 0.12, CPU processes hang in the first train step if it is in the disk cache. Nothing
    # shows that accelerators are spared, and only the first process ever writes to that cache.
    jax.config.update("jax_enable_compilation_cache", False)


def is_first() -> bool:
    return jax.process_index() == 0


def on_first(write: Callable[[], object]) -> None:
    """Runs `write` on the first process, between two points that all processes reach."""
    _meet()
    if is_first():
        write()
    _meet()


def agreed(*wishes: bool, step: int = 0) -> tuple[bool, ...]:
    """Returns which wishes any process has. Asking takes time, so several ask every few steps."""
    if jax.process_count() == 1:
        return wishes
    if step % _STEPS_BETWEEN_ASKING:
        return (False,) * len(wishes)
    return tuple(np.any(multihost_utils.process_allgather(np.array(wishes)), axis=0))


def in_shares(
    score: Callable[[Int[np.ndarray, " part"]], Float[np.ndarray, "part *model"]],
    rows: Int[np.ndarray, " row"],
) -> Float[np.ndarray, "row *model"]:
    """Lets each process score a consecutive share of `rows`; all get every score."""
    if jax.process_count() == 1:
        return score(rows)
    shares = np.array_split(rows, jax.process_count())
    own = score(shares[jax.process_index()])
    padded = np.zeros((len(shares[0]) + 1, *own.shape[1:]), np.float32)
    padded[: len(own)] = own
    gathered = np.asarray(multihost_utils.process_allgather(padded))
    return np.concatenate([gathered[index, : len(share)] for index, share in enumerate(shares)])


def _meet() -> None:
    if jax.process_count() > 1:
        multihost_utils.sync_global_devices("espjax")
