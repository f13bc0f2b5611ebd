"""The two verbs in `solve`, their one jitted `program`, and the `report` that checks a solver's claim."""
