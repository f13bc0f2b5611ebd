"""The search of a problem with rows: its `stages` make many starts of one `descent`."""
