"""The single env, the vector env, and the simulation that both are views of."""
