"""The `jaxekf` command."""
