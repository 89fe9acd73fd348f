"""All knowledge of XLA's habits: how to get one kernel, no copies, and vector instructions."""

from jaxlo.core.xla.callbacks import with_whole_callbacks
from jaxlo.core.xla.fusion import read_now, sum_rows
from jaxlo.core.xla.options import compiler_options, wanted_options
from jaxlo.core.xla.tuning import single_kernel_is_wanted, tuned, tuned_for

__all__ = [
    "compiler_options",
    "read_now",
    "single_kernel_is_wanted",
    "sum_rows",
    "tuned",
    "tuned_for",
    "wanted_options",
    "with_whole_callbacks",
]
