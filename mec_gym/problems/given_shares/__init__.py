"""Problems in which the agent sets the offloaded share of each task, and the env optimises nothing.

They have the frames of the energy and the delay problem. See docs/envs.md.
"""
