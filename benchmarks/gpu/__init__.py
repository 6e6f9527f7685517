"""Check a GPU's answers against the same machine's CPU, and time both."""
