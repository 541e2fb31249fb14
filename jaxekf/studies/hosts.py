"""Share a study between the processes of a `jax.distributed` job."""

import io

import jax
import numpy as np
from jax.experimental import multihost_utils

from jaxekf.studies.statistics import tally
from jaxekf.studies.statistics.tally import Tally


def is_first() -> bool:
    return jax.process_index() == 0


def share(runs: range, place: int, count: int) -> range:
    return runs[len(runs) * place // count : len(runs) * (place + 1) // count]


def local_share(runs: range) -> range:
    return share(runs, jax.process_index(), jax.process_count())


def exchange(message: bytes) -> list[bytes]:
    """Every process's message, in the order of the processes."""
    if jax.process_count() == 1:
        return [message]
    try:
        sizes = multihost_utils.process_allgather(np.int32(len(message)))
        # Few distinct lengths, because each is compiled.
        padded = message.ljust(1 << int(sizes.max()).bit_length(), b"\0")
        gathered = multihost_utils.process_allgather(np.frombuffer(padded, np.uint8))
    except (jax.errors.JaxRuntimeError, ValueError) as error:
        raise ConnectionError(
            "another process of this study was lost. Start the job again; with checkpoint= it "
            "resumes."
        ) from error
    return [row[:size].tobytes() for row, size in zip(gathered, sizes, strict=True)]


def combine(local: Tally) -> Tally:
    """The tally of all processes, the same in each."""
    if jax.process_count() == 1:
        return local
    buffer, total = io.BytesIO(), Tally()
    np.savez(buffer, allow_pickle=False, **local)
    for message in exchange(buffer.getvalue()):
        total = tally.merge(total, dict(np.load(io.BytesIO(message), allow_pickle=False)))
    return total
