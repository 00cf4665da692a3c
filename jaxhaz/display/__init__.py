"""Tables and axes that any result can be shown with. A user's text stays text in all of them."""
