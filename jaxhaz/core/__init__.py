"""Newton runs, the global search, verdicts, profiles and batched refits. All that they can see of a model is a `Problem`."""
