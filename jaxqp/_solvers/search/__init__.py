"""Methods for any curvature: `global_search`, its `moves`, and the paper's `algorithm_max`."""
