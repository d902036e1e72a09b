"""The physics: frames, the linear program of one frame, and its exact solution."""
