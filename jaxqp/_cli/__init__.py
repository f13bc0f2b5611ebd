"""The `jaxqp` command: `main` reads the arguments, for `solve` and `paper`."""
