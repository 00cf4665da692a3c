"""The likelihood, the search for its maximum, and the verdict on what was found."""
