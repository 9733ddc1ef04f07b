"""Files to arrays and back. Nothing here knows a registry, a dataset or a network."""
