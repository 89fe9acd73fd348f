"""Running cells on a Dask cluster."""

from collections.abc import Generator, Mapping

from jaxlo.analysis.sweeps.cell import Task, error_text, outcome_of
from jaxlo.engine.result import Result
from jaxlo.errors import InputError

_CONNECT_SECONDS = 10


def on_cluster(
    tasks: Mapping[str, Task], address: str
) -> Generator[tuple[str, Result | str], None, None]:
    """Each cell's name and outcome, as they finish. Dask gives a dead worker's cells to others."""
    try:
        import distributed
    except ImportError:
        raise InputError(
            'a cluster needs Dask: pip install ".[cluster]" in jaxlo\'s folder'
        ) from None
    try:
        client = distributed.Client(address, timeout=_CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(f"no Dask scheduler answers at {address}: {error}") from error
    with client:
        names = {}
        for name, task in tasks.items():
            try:
                names[client.submit(outcome_of, task, pure=False)] = name
            except Exception as error:  # it cannot be pickled
                yield name, error_text(error)
        for future in distributed.as_completed(list(names), loop=client.loop):
            try:
                outcome = future.result()
            except Exception as error:  # the cell has killed several workers, or jaxlo is not there
                if future.cancelled():
                    raise InputError(
                        f"the scheduler at {address} is gone; run the sweep again"
                    ) from error
                outcome = error_text(error)
            yield names.pop(future), outcome
            future.release()
