"""Linkage models: pure functions from solutions to similarities, trees and families of subsets."""

import functools

from jaxlo import released
from jaxlo.linkage.bayesian import Network, bayesian_network
from jaxlo.linkage.colouring import Subsets, colour
from jaxlo.linkage.directed import DirectedLinkage, directed_linkage
from jaxlo.linkage.dled import DLED
from jaxlo.linkage.fos import FOS, given_family, tree_family, univariate_family, with_conditions
from jaxlo.linkage.models import LinkageModel
from jaxlo.linkage.similarity import ONE, mutual_information
from jaxlo.linkage.tree import Tree, linkage_tree
from jaxlo.population.selection import Population

__all__ = [
    "DLED",
    "FOS",
    "ONE",
    "DirectedLinkage",
    "Family",
    "LinkageModel",
    "Network",
    "Population",
    "Subsets",
    "Survey",
    "Tree",
    "bayesian_network",
    "colour",
    "directed_linkage",
    "given_family",
    "linkage_tree",
    "mutual_information",
    "tree_family",
    "univariate_family",
    "with_conditions",
]

__getattr__ = functools.partial(released.renamed, __name__)
