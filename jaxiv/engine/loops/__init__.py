"""The loops that advance one tile of streams through time."""
