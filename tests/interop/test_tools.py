import unittest

import dimod
import dimod.testing
import ioh
import iohinspector
import networkx as nx
import numpy as np
import pytest

import jaxlo
from jaxlo.interop import from_ioh, write_iohprofiler
from jaxlo.interop.dimod import Sampler
from tests.support import random_solutions


@pytest.mark.xdist_group("dimod")
@dimod.testing.load_sampler_bqm_tests(Sampler)
class TestDimodsOwn(unittest.TestCase):
    def test_api(self):
        dimod.testing.assert_sampler_api(Sampler())


@pytest.mark.xdist_group("dimod")
@pytest.mark.parametrize("vartype", ["SPIN", "BINARY"])
def test_sampler_finds_what_the_exact_solver_finds(vartype):
    model = dimod.generators.gnm_random_bqm(list("abcdefghijkl"), 40, vartype, random_state=1)
    model = dimod.BQM({v: b - 0.9 for v, b in model.linear.items()}, model.quadratic, 7.5, vartype)
    best = dimod.ExactSolver().sample(model).first
    found = Sampler().sample(model, num_reads=3, seed=0, target=best.energy + 1e-9)
    assert [dict(sample) for sample in found] == [best.sample] * 3
    assert found.record.evaluations.max() < 120_000
    with pytest.warns(dimod.exceptions.SamplerUnknownArgWarning):
        Sampler().sample(model, max_evaluations=5, beta_range=(1, 2))


def pbo(instance=1):
    return ioh.get_problem("IsingRing", instance, 16, ioh.ProblemClass.PBO)


def test_ioh_counts_what_jaxlo_counts():
    objects = [pbo(instance) for instance in (1, 2, 51)]
    result = jaxlo.solve(list(map(from_ioh, objects)), "ils", max_evaluations=10**4)
    assert [o.state.evaluations for o in objects] == result.evaluations.tolist()
    assert [o.state.current_best.y for o in objects] == result.best_value.tolist()
    assert all(o.state.optimum_found for o in objects) and set(result.stop) == {"target"}
    for shared in (from_ioh(objects[0]), [from_ioh(objects[0]) for _ in range(2)]):
        with pytest.raises(jaxlo.InputError, match="one object for each run"):
            jaxlo.solve(shared, runs=2)
    with pytest.raises(jaxlo.InputError, match="integer"):
        from_ioh(ioh.get_problem("Sphere", 1, 3))


def test_iohinspector_reads_every_run_and_row(tmp_path):
    problems = [jaxlo.load(f"nk:n={n},k=2").toward("min") for n in (20, 30)]
    results = [jaxlo.solve(problem, "ils", runs=3, max_evaluations=500) for problem in problems]
    write_iohprofiler(results, tmp_path, function_id=7, function_name='NK "a/b"')
    manager = iohinspector.DataManager()
    manager.add_folder(str(tmp_path))
    overview = manager.overview
    assert len(overview) == 6 and set(overview["evals"]) == {500}
    assert set(overview["function_name"]) == {'NK "a/b"'} and set(overview["algorithm_name"]) == {
        "ils"
    }
    assert not manager.data_sets[0].function.maximization
    for scenario, result in zip(manager.data_sets[0].scenarios, results, strict=True):
        frame = scenario.load()
        for run, history in enumerate(result.history, 1):
            rows = frame.filter(frame["run_id"] == run)
            assert rows["evaluations"].to_list() == [*history.evaluations, 500]
            assert rows["raw_y"].to_list() == [*history.values, history.values[-1]]
    with pytest.raises(jaxlo.InputError, match="exists already"):
        write_iohprofiler(results, tmp_path, function_id=7, function_name='NK "a/b"')


def grid():
    graph = nx.grid_2d_graph(3, 3)
    graph.add_node("alone")
    return graph


@pytest.mark.parametrize(
    "graph", [nx.les_miserables_graph(), grid(), nx.MultiDiGraph([(1, 2), (2, 1), (1, 2), (3, 3)])]
)
def test_networkx_agrees_on_the_cut(graph):
    problem = jaxlo.problems.maxcut(graph)
    assert problem.labels == tuple(graph)
    for x in random_solutions(problem, 5):
        side = [node for node, gene in zip(problem.labels, x, strict=True) if gene]
        assert problem.evaluate(x) == nx.cut_size(graph, side, set(graph) - set(side), "weight")
    with pytest.raises(jaxlo.InputError, match="no attribute 'cost'"):
        jaxlo.problems.maxcut(graph, "cost")


@pytest.mark.parametrize("graph", [nx.les_miserables_graph(), nx.karate_club_graph()])
@pytest.mark.parametrize(
    "write",
    [
        nx.write_edgelist,
        nx.write_weighted_edgelist,
        lambda graph, path: nx.write_edgelist(graph, path, delimiter=","),
        lambda graph, path: nx.to_pandas_edgelist(graph).to_csv(path),
        lambda graph, path: nx.to_pandas_edgelist(graph).to_csv(path, sep=";", index=False),
    ],
)
def test_what_networkx_writes_is_read_as_the_same_graph(graph, write, tmp_path):
    write(graph, tmp_path / "graph.gz")
    problem = jaxlo.load(tmp_path / "graph.gz")
    assert set(problem.labels) == set(graph)
    for x in random_solutions(problem, 3):
        side = np.array(problem.labels)[x == 1].tolist()
        assert problem.evaluate(x) == nx.cut_size(graph, side, weight="weight")
