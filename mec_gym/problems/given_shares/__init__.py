"""Problems in which the agent sets each task's offloading ratio, and the env optimises nothing.

They have the frames of the energy and the delay problem. See docs/envs.md.
"""
