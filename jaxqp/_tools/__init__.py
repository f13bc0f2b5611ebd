"""What knows nothing of quadratics: `numerics`, `checks`, `random`, `sharding` and `background`."""
