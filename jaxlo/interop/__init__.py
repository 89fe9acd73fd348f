"""Adapters for other tools. `jaxlo.interop.dimod` is apart, because it imports dimod."""

from jaxlo.interop.iohprofiler import from_ioh, write_iohprofiler

__all__ = ["from_ioh", "write_iohprofiler"]
