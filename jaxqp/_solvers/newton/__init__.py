"""Methods that factorise: one `active_set` loop, for `dense_newton` and for the sparse solver."""
