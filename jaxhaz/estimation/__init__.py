"""From a likelihood to a fitted record, and the checks of that record."""
