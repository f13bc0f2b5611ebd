"""What the commands in `scripts/` and the tests share: timing, peers, problems and independent answers."""
