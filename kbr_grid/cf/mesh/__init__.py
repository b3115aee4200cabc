"""Internal: unstructured meshes and the conventions that describe them."""
