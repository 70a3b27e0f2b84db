"""Random numbers: the stream of normals, the bits of `jax.random`, and the keys of randomised algorithms."""
