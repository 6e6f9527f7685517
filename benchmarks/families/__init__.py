"""One module per section of the page: a `TITLE`, and a `run()` that yields its findings."""
