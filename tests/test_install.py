"""The package as a user installs it. Only its dependencies come from the tests' environment."""

import json
import os
import shutil
import subprocess
import sys
import sysconfig
import venv
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]


def run(*command, **options):
    done = subprocess.run(list(map(str, command)), capture_output=True, text=True, **options)
    assert done.returncode == 0, done.stderr
    return done.stdout


@pytest.mark.parametrize("source", ["wheel", "git"])
def test_an_installed_copy_solves_a_file(source, tmp_path):
    project, home = tmp_path / "project", tmp_path / "home"
    shutil.copytree(ROOT / "jaxlo", project / "jaxlo", ignore=shutil.ignore_patterns("__pycache__"))
    for name in ("pyproject.toml", "README.md", ".gitignore"):
        shutil.copy(ROOT / name, project)
    venv.create(home)
    packages = next(home.glob("lib/*/site-packages"))
    (packages / "dependencies.pth").write_text(sysconfig.get_path("purelib"))
    pip, offline = (
        (home / "bin/python", "-m", "pip"),
        ("--no-deps", "--no-index", "--no-build-isolation"),
    )
    if source == "wheel":
        run(sys.executable, "-m", "pip", "wheel", *offline, project, cwd=tmp_path)
        address = next(tmp_path.glob("*.whl"))
    else:
        author = ("-c", "user.name=jaxlo", "-c", "user.email=jaxlo@localhost")
        for command in (["init"], ["add", "."], ["commit", "--no-gpg-sign", "-m", "All"]):
            run("git", *author, *command, cwd=project)
        address = f"git+{project.as_uri()}"
    run(*pip, "install", "--ignore-installed", *offline, address)
    shutil.rmtree(project)

    options = {"cwd": tmp_path, "env": os.environ | {"JAXLO_CACHE": str(tmp_path / "cache")}}
    origin = run(home / "bin/python", "-c", "import jaxlo; print(jaxlo.__file__)", **options)
    assert Path(origin.strip()).parent == packages / "jaxlo"
    assert (packages / "jaxlo/py.typed").exists()
    (tmp_path / "g.csv").write_text("source,target\na,b\nb,c\n")
    printed = json.loads(
        run(
            home / "bin/jaxlo",
            "solve",
            "g.csv",
            "--algorithm",
            "ils",
            "--target",
            2,
            "--json",
            **options,
        )
    )
    assert (printed["problem"]["labels"], printed["runs"][0]["best_value"]) == (["a", "b", "c"], 2)
