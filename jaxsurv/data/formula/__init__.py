"""Formulas: read as text, and worked out on columns without running anyone's code.

`parser` splits a formula, `terms` expands its algebra, and `grammar` and `syntax` read each
expression. `expressions` works one out, calling only what `transforms` lists.
"""
