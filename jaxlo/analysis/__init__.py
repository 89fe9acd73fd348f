"""What runs say about a problem."""

from jaxlo.analysis.hop_counts import hops, share_not_applicable, whole_climbs

__all__ = ["hops", "share_not_applicable", "whole_climbs"]
