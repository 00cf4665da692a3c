"""`jh.study`, which draws on every feature to make the tables and figures of a paper."""
