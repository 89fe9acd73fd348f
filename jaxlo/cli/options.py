"""Options that several commands take."""

from typing import Annotated

from typer import Argument, Option

Problem = Annotated[
    str,
    Argument(
        metavar="PROBLEM",
        help="An instance file, a spec such as trap:n=640, or model.py:objective.",
    ),
]
Format = Annotated[
    str | None, Option("--format", metavar="NAME", help="The file's format, if not detected.")
]
Capacity = Annotated[
    float | None, Option(metavar="C", help="For the links of an SNDlib file that have none.")
]
Instance = Annotated[
    str | None, Option(metavar="N", help="Of a file with several instances: which, from 1.")
]
Size = Annotated[int | None, Option(metavar="N", help="The number of genes of a function.")]
Alphabet = Annotated[int | None, Option(metavar="K", help="A function's genes are 0 to K - 1.")]
Host = Annotated[bool, Option("--host", help="The function is plain Python, not jax.numpy.")]
Batch = Annotated[
    bool, Option("--batch", help="The host function takes several solutions at once.")
]
Json = Annotated[bool, Option("--json", help="Print one JSON object and nothing else.")]
Settings = Annotated[
    list[str] | None,
    Option("--set", metavar="KEY=VALUE", help="Change a setting of the algorithm."),
]
Seed = Annotated[int, Option(metavar="S", help="The same seed gives the same runs.")]
Budget = Annotated[str | None, Option(metavar="E", help="For each run, such as 1e6.")]
Seconds = Annotated[
    float | None,
    Option(metavar="SECONDS", help="For all runs together; 30 if there is no other limit."),
]
Target = Annotated[str | None, Option(metavar="VALUE", help="Stop a run at a value this good.")]
Maximize = Annotated[
    bool | None, Option("--maximize/--minimize", help="Override the problem's direction.")
]
