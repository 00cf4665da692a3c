"""Planning a life test: its information, its size and its design."""
