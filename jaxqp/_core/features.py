"""What some problems have and others lack. Code for a feature that the host rules out is not compiled."""

import enum


class Feature(enum.Flag):
    NONE = 0
    BINARY = enum.auto()
    CONVEX = enum.auto()
    CONCAVE = enum.auto()
    INFINITE_BOUNDS = enum.auto()
    # A variable along which f curves inward, so that it may end between its bounds.
    INWARD_CURVATURE = enum.auto()
    ISOLATED_VARIABLES = enum.auto()
    CLUSTERS = enum.auto()
    SLACK_BITS = enum.auto()
    # Small eigenvalues with smooth eigenvectors, which multigrid handles, and others, which need a factor.
    SMOOTH_MODES = enum.auto()
    ROUGH_MODES = enum.auto()
