"""Speed measurements. Each prints a Markdown table; docs/performance.md gives the method."""

import argparse
import os
import platform
from pathlib import Path

import jax

from benchmarks import (
    against_peers,
    black_boxes,
    constraints,
    features,
    files,
    originals,
    own_costs,
    pbo,
    structures,
)
from benchmarks.gpu.devices import GPUS
from benchmarks.gpu.table import gpu_model
from benchmarks.startup import startup
from benchmarks.time_limits import time_limits
from jaxlo.engine.memory import cores

PARTS = {
    "suite": against_peers.suite,
    "small": against_peers.small,
    "library": against_peers.library,
    "large": against_peers.large,
    "flips": against_peers.flips,
    "originals": originals.originals,
    "black-boxes": black_boxes.black_boxes,
    "black-box-suite": black_boxes.black_box_suite,
    "black-box-others": black_boxes.black_box_others,
    "black-box-parts": black_boxes.black_box_parts,
    "pbo": pbo.pbo,
    "costly": black_boxes.costly,
    "features": features.features,
    "picture": black_boxes.picture,
    "annealer": structures.annealer,
    "annealer-others": structures.annealer_others,
    "annealer-parts": structures.annealer_parts,
    "minute": structures.minute,
    "gradient": structures.gradient,
    "maxsat": constraints.maxsat,
    "linear": constraints.linear,
    "penalties": constraints.penalties,
    "gpu-model": gpu_model,
    "batched": own_costs.batched,
    "growth": own_costs.growth,
    "startup": startup,
    "time-limits": time_limits,
    "files": files.files,
    "hops": own_costs.hops,
    "routing": own_costs.routing,
}


def main() -> None:
    parser = argparse.ArgumentParser(prog="scripts/benchmark", description=__doc__)
    parser.add_argument(
        "parts",
        nargs="*",
        metavar="PART",
        help=f"any of {', '.join(PARTS)}; by default suite and library",
    )
    parser.add_argument(
        "--peer", type=Path, help="the BinaryGOMEA program, for suite, small and large"
    )
    parser.add_argument("--p3", type=Path, help="a built copy of FastEfficientP3, for originals")
    parser.add_argument("--dsmga2", type=Path, help="the same of DSMGA-II-TwoEdge")
    parser.add_argument(
        "--shared",
        type=Path,
        default=Path(__file__).parents[3] / "shared",
        help="the folder with reference-suite.csv and instances/",
    )
    parser.add_argument(
        "--runs",
        type=int,
        help="on each side; by default 31 for suite, 8 for library and 2 for large",
    )
    parser.add_argument(
        "--algorithms", nargs="+", help="only these, for the parts that compare some"
    )
    parser.add_argument(
        "--peer-seconds", type=int, default=3600, help="the limit for one run of a peer"
    )
    parser.add_argument(
        "--peer-times",
        type=Path,
        help="a JSON file that keeps the peers' times, for a second JAX in the same sitting",
    )
    parser.add_argument("--nuwls", type=Path, help="the NuWLS program, for maxsat")
    parser.add_argument(
        "--files", type=Path, nargs="+", default=[], help="more instances, for maxsat or linear"
    )
    parser.add_argument(
        "--seconds", type=float, default=10, help="for each side in maxsat, linear and penalties"
    )
    sets = ["tuned", "others", "long"]
    parser.add_argument("--pbo", nargs="+", choices=sets, default=sets, help="its settings")
    modes = ["threads", "batched"]
    parser.add_argument("--modes", nargs="+", choices=modes, default=modes, help="for time-limits")
    model = parser.add_argument_group("gpu-model")
    model.add_argument("--gpus", nargs="+", choices=GPUS, default=list(GPUS))
    model.add_argument("--problem", help="a spec or a file, in place of the listed problems")
    model.add_argument("--budget", type=lambda text: int(float(text)), help="for each run")
    model.add_argument("--json", action="store_true", help="print a list of rows and nothing else")
    model.add_argument(
        "--profile",
        type=int,
        nargs="?",
        const=5,
        metavar="KERNELS",
        help="list the costliest loops on standard error, each with so many kernels",
    )
    options = parser.parse_args()
    os.environ["JAXLO_CACHE"] = "off"  # the tables give the time of compiling
    parts = options.parts or ["suite", "library"]
    if unknown := set(parts) - set(PARTS):
        parser.error(f"no such part: {', '.join(unknown)}")
    if options.peer and not os.access(options.peer, os.X_OK):
        parser.error(f"{options.peer} is not a program")
    if options.json:
        if parts != ["gpu-model"]:
            parser.error("--json is for the part gpu-model alone")
        return gpu_model(options)
    if (
        set(parts) - {"gpu-model", "time-limits"}
        and not (options.shared / "reference-suite.csv").is_file()
    ):
        parser.error(f"{options.shared} does not hold reference-suite.csv; pass --shared")
    devices = jax.local_devices()
    print(
        f"JAX {jax.__version__}, Python {platform.python_version()}, {len(devices)} x "
        f"{devices[0].device_kind} ({devices[0].platform}), {cores()} cores ({platform.machine()})"
    )
    for part in parts:
        print(f"\n{part}: {PARTS[part].__doc__}\n")
        PARTS[part](options)


if __name__ == "__main__":
    main()
