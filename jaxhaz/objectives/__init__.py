"""What is maximised, a file for each criterion, and the one Newton run over it."""
