"""The words that keywords and flags choose among. It imports nothing, so the command line's help is instant."""

METHOD_NAMES = ("mle", "least_squares", "spacing", "weighted_least_squares", "cramer_von_mises", "anderson_darling")
FRAILTY_FAMILIES = ("gamma", "lognormal")
REPAIRS = ("minimal", "renewal", "kijima1", "kijima2")
LIMITS = ("auto", "rstar", "profile", "wald")
SIDES = ("both", "lower", "upper")
BOOTSTRAP_LIMITS = ("auto", "percentile", "basic", "bca", "studentized")
