"""How work is cut into tiles, compiled, and sent to cores, GPUs and hosts."""
