"""Linkage models: pure functions from solutions to similarities, trees and families of subsets."""

from jaxlo.linkage.bayesian import Network, bayesian_network
from jaxlo.linkage.colouring import Subsets, colour
from jaxlo.linkage.directed import DirectedLinkage, directed_linkage
from jaxlo.linkage.dled import Survey
from jaxlo.linkage.family import (
    Family,
    given_family,
    tree_family,
    univariate_family,
    with_conditions,
)
from jaxlo.linkage.similarity import ONE, mutual_information
from jaxlo.linkage.tree import Tree, linkage_tree

__all__ = [
    "ONE",
    "DirectedLinkage",
    "Family",
    "Network",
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
