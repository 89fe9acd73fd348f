import csv
import gzip
import lzma
import re

import numpy as np
import pytest

import jaxlo
from tests.support import all_solutions, shared

# name: the file, and its values for the solutions 000, 001, ... 111
SAMPLES = {
    "maxcut": ("3 2\n1 2 1.5\n2 3 -2\n", [0, -2, -0.5, 1.5, 1.5, -0.5, -2, 0]),
    "sparse": ("3 2\n1 1 -3\n1 3 2\n", [0, 0, 0, 0, -3, 1, -3, 1]),
    "nk": (
        '3 2\n2 2 0\n"00" 0.5\n"01" 1\n"11" 4\n"10" 2\n1 1\n"0" 0\n"1" 8\n',
        [0.5, 2, 8.5, 10, 1, 4, 9, 12],
    ),
    "ising": ("3\n-0.66667\n1 2 1\n2 3 -1\n", [0, -2, 0, 2, 2, 0, -2, 0]),
    "ising with state": ("-2 001\n2\n0 1 1\n1 2 -1\n", [0, -2, 0, 2, 2, 0, -2, 0]),
    "cnf": ("c note\np cnf 3 3\n1 -2 0\n2\n3 0 -1 -1 0\n%\n0\n", [1, 0, 1, 1, 2, 1, 1, 1]),
}

SAVED = {
    "clean": str.encode,
    "utf-8 mark": lambda text: text.encode("utf-8-sig"),
    "utf-16": lambda text: text.encode("utf-16"),
    "utf-16 without mark": lambda text: text.encode("utf-16-be"),
    "crlf": lambda text: text.replace("\n", "\r\n").encode(),
    "cr": lambda text: text.replace("\n", "\r").encode(),
    "tabs": lambda text: text.replace(" ", "\t").encode(),
    "blank lines": lambda text: ("\n" + text.replace("\n", "  \n\n")).encode(),
    "comments": lambda text: ("# Größe\n" + text.replace("\n", " // note\n")).encode("latin-1"),
    "title": lambda text: ("My instance, version 2\n" + text).encode(),
    "commas": lambda text: text.replace(" ", ",").encode(),
    "semicolons": lambda text: (
        text.replace(" ", ";").replace(".", ",").replace("\n", ";;\n").encode()
    ),
    "decimal commas": lambda text: text.replace(".", ",").encode(),
    "exponents": lambda text: re.sub(r"(\d)\.5", r"\g<1>5e-1", text).encode(),
    "no final newline": lambda text: text.rstrip().encode(),
    "gzip": lambda text: gzip.compress(text.encode()),
    "xz": lambda text: lzma.compress(text.encode()),
}


@pytest.fixture
def load(tmp_path):
    def write_and_load(content, name="instance", format=None):
        (tmp_path / name).write_bytes(content if isinstance(content, bytes) else content.encode())
        return jaxlo.load(tmp_path / name, format)

    return write_and_load


@pytest.mark.parametrize("saved", SAVED)
@pytest.mark.parametrize("sample", SAMPLES)
def test_a_file_reads_the_same_however_it_was_saved(load, sample, saved):
    text, values = SAMPLES[sample]
    assert load(SAVED[saved](text)).evaluate(all_solutions([2] * 3)).tolist() == values


def test_extension_and_format_tell_a_qubo_from_a_graph(load):
    text = "2 1\n1 2 3\n"
    values = [
        load(text, *how).evaluate([1, 1]) for how in (["g"], ["q.sparse"], ["q.sparse", "maxcut"])
    ]
    assert values == [0, 6, 0]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "holds no numbers"),
        ("3 2\n1 2 1\n", "line 2: the header announces 2 edges, but there are 1"),
        ("3 1\n1 2 1\n2 3 1\n", "line 3: the header announces 1 edges"),
        ("3 2\n1 2 1\n2 3", "line 3: expected two indices and a value"),
        ("3 2\n1 2 1\n2 4 1", "line 3: an index must be from 1 to 3"),
        ("3 2\n1 2 1\n0 2 1", "line 3: an index must be from 1 to 3"),
        ("3 2\n1 2 1\n2 1 1", "line 3: this pair is already on line 2"),
        ("3 1\n1 2 NaN", "line 2: the value must be a finite number"),
        ("3 1\n1 2 1e999", "line 2: the value must be a finite number"),
        ("3 1\n1 2 1,234", "line 2: the value 1,234 is ambiguous"),
        ("3 1\n1.5 2 1", "line 2: an index must be a whole number"),
        ("1000000000000 1\n1 2 1", "line 1: the number of vertices must be from 1"),
        ("3 1\n1 2 1\n\0\0", "line 3: a zero byte"),
        ('2 1\n1 0\n"0" 1\n', "line 3: the file ends where entry 2"),
        ('2 1\n1 0\n"0" 1\n"0" 2', "line 4: this table already has"),
        ('2 1\n1 2\n"0" 1\n"1" 2', "line 2: a gene must be from 0 to 1"),
        ("3\n-5\n1 2 1\n", "line 2: the couplings cannot add up"),
        ("-2 000\n2\n0 1 1\n1 2 -1\n", "line 1: the ground state's energy is 0"),
        ("p cnf 2 2\n1 2 0\n-1", "line 3: the last clause does not end in 0"),
        ("p cnf 2 2\n1 2 0\n", "announces 2 clauses, but there are 1"),
        ("p cnf 2 1\n1 2 0\n1 0", "line 3: the header announces 1 clauses"),
        ("p cnf 2 1\n1 3 0\n", "line 2: a literal must be from -2 to 2"),
        ("p edge 2 1\ne 1 2\n", "line 1: the format 'edge'"),
        (gzip.compress(b"3 1\n1 2 1\n", mtime=0)[:-9], "damaged or cut off"),
    ],
)
def test_damage_is_named_with_file_and_line(load, text, message):
    with pytest.raises(jaxlo.InputError, match=f"instance.*{message}"):
        load(text)


def test_a_missing_file_is_named(tmp_path):
    with pytest.raises(jaxlo.InputError, match=r"absent\.txt: cannot be read"):
        jaxlo.load(tmp_path / "absent.txt")


def test_published_optima_are_known_to_the_loaded_problems():
    with shared("instances/values.csv").open() as file:
        rows = [row for row in csv.DictReader(file) if row["file"].startswith(("nk/", "ising/"))]
    assert len(rows) == 6
    for row in rows:
        problem = jaxlo.load(shared("instances") / row["file"])
        assert (problem.optimum, problem.direction) == (float(row["value"]), row["direction"])


def test_a_graph_that_went_through_a_data_frame_gains_no_edge():
    clean, variant = (
        jaxlo.load(shared(f"instances/maxcut/{name}")) for name in ("G14.txt", "G14_variant")
    )
    np.testing.assert_array_equal(clean.edges, variant.edges)
    assert len(variant.edges) == 2 * 4694


@pytest.mark.parametrize(
    ("energy", "optimum"), [("-0.50", -10), ("-0.5", None), ("0", None), ("0.50", None)]
)
def test_only_a_precise_negative_energy_is_an_optimum(load, energy, optimum):
    pairs = "".join(f"{spin} {spin + 1} 1\n" for spin in range(1, 20, 2))
    assert load(f"20\n{energy}\n{pairs}").optimum == optimum
