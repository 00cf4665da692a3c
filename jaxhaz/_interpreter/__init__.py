"""A model as its own functions define it, computed without the graph, so that the graph can be held to it.

Nothing here may import `jaxhaz._compiler`, or know a function by its name.
"""
