"""Problem files. Everything in here is private: `jaxqp.read` and `jaxqp.write` are the way in."""
