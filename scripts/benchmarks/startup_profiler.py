"""`FILE SCRIPT ...` or `FILE -m MODULE ...`: runs it, and writes JAX's spans of work to FILE."""

import json
import runpy
import sys
from pathlib import Path

if __name__ == "__main__":
    del sys.path[0]  # this folder
    import jax

    file, spans = Path(sys.argv[1]), []
    jax.monitoring.register_event_time_span_listener(lambda *span, **_: spans.append(span))
    is_module = sys.argv[2] == "-m"
    sys.argv = sys.argv[2 + is_module :]
    try:
        (runpy.run_module if is_module else runpy.run_path)(sys.argv[0], run_name="__main__")
    finally:
        file.write_text(json.dumps(spans))
