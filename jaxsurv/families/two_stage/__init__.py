"""Two-stage sampling designs and their weighted fits (Johnson 2013)."""
