"""The Cox model: a `jh.objective` on a regression's terms, with Breslow's baseline and a test of proportional hazards."""
