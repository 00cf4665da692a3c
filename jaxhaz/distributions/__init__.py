"""Models, their parameter domains, and the distributions they give."""
