"""The `Problem` of a `jh.objective`: a criterion of a whole table, which JAX differentiates as it was typed."""
