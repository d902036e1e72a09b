"""A run on disk: its folder, its settings and its weights. Importing these needs no torch."""
