"""Running cells on a Dask cluster."""

import logging
import queue
from collections.abc import Callable, Generator, Mapping
from typing import Any

from jaxlo.analysis.sweeps.cell import Task, error_text
from jaxlo.core.errors import InputError
from jaxlo.storage.result import Result

_CONNECT_SECONDS = 10
_POLL_SECONDS = 5

_log = logging.getLogger("jaxlo")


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
        (own, remote), names = _remote_call(), {}
        for name, task in tasks.items():
            try:
                packed = distributed.protocol.pickle.dumps(task)
            except Exception as error:
                yield name, error_text(error)
            else:
                names[client.submit(remote, packed, pure=False)] = name
        gone = InputError(f"the scheduler at {address} is gone; run the sweep again")
        for future in _as_completed(client, list(names), address, gone):
            try:
                worker, theirs, outcome = future.result()
            except Exception as error:  # the cell has killed several workers, or cannot be read
                if future.cancelled():
                    raise gone from error
                worker, theirs, outcome = None, own, error_text(error)
            if theirs != own:
                raise InputError(
                    f"the worker {worker} has {theirs}, and this process has {own}; install the "
                    "same jaxlo everywhere and run the sweep again, which keeps its finished cells"
                )
            yield names.pop(future), outcome
            future.release()


def _as_completed(client: Any, futures: list[Any], address: str, gone: InputError) -> Any:
    """Says so whenever the last worker has left. More may come, as from a queue of jobs."""
    done: queue.SimpleQueue[Any] = queue.SimpleQueue()
    for future in futures:
        future.add_done_callback(done.put)
    left, had_workers, seconds = len(futures), True, 0.0
    while left:
        try:
            future = done.get(timeout=seconds)
        except queue.Empty:
            try:
                has_workers, seconds = bool(client.nthreads()), _POLL_SECONDS
            except (OSError, RuntimeError) as error:
                raise gone from error
            if had_workers and not has_workers:
                _log.warning(
                    "The scheduler at %s has no workers, so the sweep waits. Start one with: "
                    "dask worker %s --nthreads 1",
                    address,
                    address,
                )
            had_workers = has_workers
        else:
            left -= 1
            yield future


def _remote_call() -> tuple[str, Callable[[bytes], tuple[str, str, Result | str | None]]]:
    """This process's jaxlo, and the function that runs a cell if its worker has the same.

    Each cell checks, since workers may join at any time. Inner functions travel as code, so these
    two run whichever jaxlo is there, or none.
    """

    def installed() -> str:
        import hashlib
        import importlib.util
        import pathlib

        if importlib.util.find_spec("jaxlo") is None:
            return "no jaxlo"
        import jaxlo

        root = pathlib.Path(jaxlo.__file__).parent
        files = sorted(root.rglob("*.py"), key=lambda path: path.relative_to(root).parts)
        code = b"".join(path.read_bytes().replace(b"\r\n", b"\n") for path in files)
        return f"jaxlo {jaxlo.__version__} (code {hashlib.sha256(code).hexdigest()[:8]})"

    def remote(packed: bytes) -> tuple[str, str, "Result | str | None"]:
        import pickle

        import distributed

        worker, found = distributed.get_worker().address, installed()
        if found != own:
            return worker, found, None
        from jaxlo.analysis.sweeps.cell import outcome_of

        return worker, found, outcome_of(pickle.loads(packed))

    own = installed()
    return own, remote
