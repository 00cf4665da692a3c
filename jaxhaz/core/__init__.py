"""Starting points, the global search and verdicts, for any objective."""
