import os
import signal
from importlib.metadata import version

# The tests' own small programs compile in the quickest way. jaxlo's have options of their own.
os.environ["XLA_FLAGS"] = (
    "--xla_force_host_platform_device_count=2 --xla_backend_optimization_level=0"
    + " --xla_cpu_use_fusion_emitters=false" * version("jaxlib").startswith("0.10.")
)
os.environ["JAXLO_CACHE"] = "off"  # a test that wants a cache names a folder of its own

import jax
import pytest
from hypothesis import settings

from jaxlo.core.xla import options

settings.register_profile("quick", derandomize=True, deadline=None, max_examples=25, database=None)
settings.load_profile("quick")

DEVICES = jax.local_devices()


@pytest.fixture(autouse=True)
def quick_compilation(request, monkeypatch):
    """Most tests spend their time in LLVM. They get one device and no optimisation."""
    monkeypatch.setattr(jax, "local_devices", lambda **_: DEVICES[:1])
    if not any(map(request.node.get_closest_marker, ("tuned", "statistical"))):
        monkeypatch.setitem(options._CPU_OPTIONS, "xla_backend_optimization_level", 0)


@pytest.fixture
def two_devices(monkeypatch, quick_compilation):
    assert len(DEVICES) == 2
    monkeypatch.setattr(jax, "local_devices", lambda: DEVICES)


@pytest.fixture
def x64():
    with jax.enable_x64(True):
        yield


@pytest.fixture
def ctrl_c():
    """A process that was started in the background ignores SIGINT, and so do its children."""
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, before)
