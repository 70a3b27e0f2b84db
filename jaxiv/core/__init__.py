"""What every layer shares: pytree dataclasses, the protocols, checks and errors."""
