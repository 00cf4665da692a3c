"""The owner of a likelihood's quadrature: which rule it gets, whether that is fine enough, and how it is made finer.

Rows that share a hazard share panels in log time. `panels` holds those of a problem on the host, `panel_layout` places their
edges, and `traced_rules` lays them inside a pure function. Where rows differ, or latent variables are integrated out, the
rule is a fixed one that is written into the graph, and `levels` chooses its size.
"""
