"""Standard output and error, whatever the terminal's encoding."""

import io
import logging
import sys


def prepare() -> None:
    """What the terminal cannot show is escaped, so that two labels never look alike."""
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")
    notices, handler = logging.getLogger("jaxlo"), logging.StreamHandler(sys.stderr)
    notices.handlers, notices.propagate = [handler], False
    notices.setLevel(logging.INFO)
