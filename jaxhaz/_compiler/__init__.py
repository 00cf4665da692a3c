"""One traced formula: its graph of scalar operations, simplified, differentiated and run."""
