"""An objective made ready for Newton's method, which runs in NumPy or compiled."""
