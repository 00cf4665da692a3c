"""The `jaxhaz` command."""
