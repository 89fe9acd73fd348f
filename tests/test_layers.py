import re
from pathlib import Path

LAYERS = [
    "released",
    "core",
    "rng",
    "problems",
    "formats",
    "ledger",
    "population",
    "linkage",
    "operators",
    "algorithms",
    "job",
    "storage",
    "engine",
    "interop",
    "analysis",
    "cli",
]
PACKAGE = Path(__file__).parents[1] / "jaxlo"


def test_imports_point_down():
    upward = []
    for path in PACKAGE.rglob("*.py"):
        own = path.relative_to(PACKAGE).parts[0].removesuffix(".py")
        if not own.startswith("__"):
            text = re.sub(">>> .*", "", path.read_text())
            found = re.findall(r"from jaxlo(?:\.(\w+)| import (.*))", text)
            imported = {name for match in found for name in re.findall(r"\w+", " ".join(match))}
            upward += [
                (path.name, name) for name in imported if LAYERS.index(name) > LAYERS.index(own)
            ]
    assert upward == []
