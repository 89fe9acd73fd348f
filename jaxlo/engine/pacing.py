"""How long a chunk lasts. That changes no result.

Steps differ in cost by orders of magnitude, so on a CPU an alarm ends the chunk: the compiled loop
reads a flag in the host's memory between steps. Elsewhere the number of steps is all there is.
"""

import math
import threading
import time
from typing import Any, Self

import jax
import numpy as np

from jaxlo.engine import devices
from jaxlo.engine.layout import ALARM

_ALIGNMENT = 64  # bytes; JAX copies an array that has less
_FIRST_STEPS, _FIRST_STEPS_WITH_ALARM = 16, 1024
_GROWTH = 16  # a chunk has at most this many times the steps of the last
_CAUTION = 4  # without an alarm: how much slower than the slowest so far the steps may turn out
_LEAST_TOLERANCE, _TOLERATED_SHARE = 0.05, 0.1  # of a time limit


class Alarm:
    """Owns a chunk's commands, int64 [..., fields], and raises their flag at a given time."""

    def __init__(self, shape: tuple[int, ...], device: Any) -> None:
        spare = np.zeros(math.prod(shape) + _ALIGNMENT // 8, np.int64)
        aligned = spare[-spare.ctypes.data % _ALIGNMENT // 8 :]
        self.commands = aligned[: math.prod(shape)].reshape(shape)
        shared = jax.device_put(self.commands, device) if devices.is_host(device) else None
        address = shared is not None and shared.unsafe_buffer_pointer()
        self.is_heard = address == self.commands.ctypes.data
        self.argument = shared if self.is_heard else self.commands  # what the program is given
        self._changed = threading.Condition()
        self._rings_at = self._wakes_at = math.inf
        self._is_on = False
        self._thread = threading.Thread(target=self._wait, name="jaxlo alarm", daemon=True)

    def __enter__(self) -> Self:
        self._is_on = True
        self._thread.start()
        return self

    def __exit__(self, *_: object) -> None:
        with self._changed:
            self._is_on = False
            self._changed.notify()
        self._thread.join()

    def set(self, seconds: float) -> None:
        with self._changed:
            self.commands[..., ALARM] = 0
            self._rings_at = time.monotonic() + seconds if self.is_heard else math.inf
            if self._rings_at < self._wakes_at:  # most chunks need not wake the thread
                self._changed.notify()

    def ring(self) -> None:
        with self._changed:
            self.commands[..., ALARM], self._rings_at = self.is_heard, math.inf

    def _wait(self) -> None:
        with self._changed:
            while self._is_on:
                if (now := time.monotonic()) >= self._rings_at:
                    self.ring()
                self._wakes_at = self._rings_at
                self._changed.wait(min(self._wakes_at - now, threading.TIMEOUT_MAX))


class Pace:
    """The most steps for each chunk, so that it lasts about `seconds`."""

    def __init__(self, seconds: float, time_limit: float | None, has_alarm: bool) -> None:
        self.seconds, self._has_alarm = seconds, has_alarm
        self._steps = float(_FIRST_STEPS_WITH_ALARM if has_alarm else _FIRST_STEPS)
        self._latest = self._slowest = 0.0  # seconds for a step, on average over a chunk
        self._slack = max(_LEAST_TOLERANCE, _TOLERATED_SHARE * (time_limit or math.inf)) / _CAUTION
        if time_limit is not None and not has_alarm:
            self._steps, self.seconds = 1.0, min(seconds, self._slack)

    def steps(self, time_left: float) -> int:
        if time_left <= 0:
            return 1
        if self._has_alarm or not self._latest:
            return int(self._steps)
        safe = (time_left + self._slack) / (_CAUTION * self._slowest)
        return max(1, int(min(self._steps, time_left / self._latest, safe)))

    def note(self, steps: int, seconds: float) -> None:
        """Of the chunk that has just ended."""
        if steps:
            self._latest = max(seconds, 1e-6) / steps
            self._slowest = max(self._slowest, self._latest)
            # With an alarm, the count only guards against a program that does not hear it.
            fitting = self.seconds / self._latest * (_GROWTH if self._has_alarm else 1)
            self._steps = min(max(fitting, 1), max(_GROWTH * steps, self._steps))
