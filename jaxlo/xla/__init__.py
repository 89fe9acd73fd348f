"""All knowledge of XLA's habits: how to get one kernel, no copies, and vector instructions."""

from jaxlo.xla.fusion import read_now, sum_rows
from jaxlo.xla.kernel import fits_single_kernel, tuned
from jaxlo.xla.options import compiler_options

__all__ = ["compiler_options", "fits_single_kernel", "read_now", "sum_rows", "tuned"]
