"""Ask and tell: `solve` on a thread of its own, with the user in the place of the function."""

import inspect
import math
import queue
import threading
import weakref
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from jaxlo.algorithms.base import Algorithm
from jaxlo.core.errors import InputError
from jaxlo.engine.solve import solve
from jaxlo.problems.own.calls import checked
from jaxlo.problems.own.function import from_function
from jaxlo.storage.result import Result

_OF_THE_PROBLEM = ("direction", "alphabet", "optimum", "batch", "constraints", "remember")


class _LeftError(Exception):
    """The user will tell no more."""


class _Line:
    """Between the threads. It does not refer to the Search, so that one can be dropped."""

    def __init__(self) -> None:
        self.questions: queue.SimpleQueue[Any] = queue.SimpleQueue()  # last, a result or an error
        self.answers: queue.SimpleQueue[np.ndarray | None] = queue.SimpleQueue()

    def ask_and_tell(self, solutions: np.ndarray) -> np.ndarray:
        self.questions.put(np.atleast_2d(solutions))
        if (values := self.answers.get()) is None:
            self.hang_up()  # for a later question too
            raise _LeftError
        return values

    def hang_up(self) -> None:
        self.answers.put(None)

    def run(self, *arguments: Any, **options: Any) -> None:
        try:
            self.questions.put(solve(*arguments, **options))
        except _LeftError as error:
            self.questions.put(getattr(error, "jaxlo_result", None))
        except BaseException as error:
            self.questions.put(error)


class Search:
    """A search for a function that jaxlo cannot call. It makes the same run as `solve` would.

    It takes the keywords of `from_function` and of `solve`, and has no limit by default. With
    `batch=True` it asks for up to 16 solutions at a time. With `out`, it saves as it goes, and
    goes on from what that folder holds.

    >>> with Search(4, "mutation", max_evaluations=20) as search:
    ...     while not search.done:
    ...         search.tell(search.ask().sum(axis=1))
    >>> search.result().best_value
    array([4.])
    """

    def __init__(self, n: int, algorithm: str | Algorithm = "auto", **options: Any) -> None:
        known = {*_OF_THE_PROBLEM, *inspect.signature(solve).parameters} - {"problem"}
        for name in sorted(set(options) - known - {"host"})[:1]:
            raise InputError(f"Search takes no {name}; it takes {', '.join(sorted(known))}")
        options.pop("host", None)
        own = {name: options.pop(name) for name in _OF_THE_PROBLEM if name in options}
        self._line = line = _Line()
        problem = from_function(line.ask_and_tell, n, host=True, **own).known_as("ask and tell")  # type: ignore[attr-defined]
        problem.calls.tries_infeasible = False
        options = {"progress": False, "checkpoint_seconds": 0} | options
        options.setdefault("resume", options.get("out") is not None)
        if options.get("target") is None:  # which keeps the default time limit away
            options["target"] = problem.units.sign * math.inf
        self._thread = threading.Thread(target=line.run, args=(problem, algorithm), kwargs=options)
        self._pending: Any = None
        self._is_asked = False
        weakref.finalize(self, line.hang_up)
        # Python waits for its threads before it runs the usual handlers of its exit.
        threading._register_atexit(line.hang_up)  # type: ignore[attr-defined]
        self._thread.start()
        self._wait()

    @property
    def done(self) -> bool:
        return not isinstance(self._pending, np.ndarray)

    def ask(self) -> np.ndarray:
        """int64 [k, n]: the solutions to measure. The same ones come until they are told."""
        if self.done:
            raise InputError("the search is done; take its result()")
        self._is_asked = True
        return self._pending.copy()

    def tell(self, values: ArrayLike) -> None:
        """The k values of the solutions that were asked. NaN stands for a failed measurement."""
        if self.done or not self._is_asked:
            raise InputError("tell needs an ask before it, and answers that once")
        count = len(self._pending)
        try:
            found = checked(values, (count,))
        except InputError:
            raise InputError(
                f"tell needs a real number for each solution asked, {count} in all, not "
                f"{values!r:.80}; the question stands"
            ) from None
        self._is_asked = False
        self._line.answers.put(found)
        self._wait()

    def result(self) -> Result:
        """Ends the search, if it is not done. Its stop is then "interrupted"."""
        self.close()
        found = getattr(self._pending, "jaxlo_result", self._pending)
        if not isinstance(found, Result):
            raise InputError("there is no result, since no value has been told")
        return found

    def close(self) -> None:
        """Leaving the `with` block does this."""
        self._line.hang_up()
        while not self.done:
            self._wait()
        self._thread.join()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def _wait(self) -> None:
        try:
            self._pending = self._line.questions.get()
        except BaseException:  # Ctrl-C
            self._line.hang_up()
            raise
        if isinstance(self._pending, BaseException):
            raise self._pending
