"""The public verbs and the `Fit`: a thin front over the packages below."""
