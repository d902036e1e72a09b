"""The system model: frames, the linear program of one frame, and its exact solution.

Numbers in brackets, such as (4), are equations of the paper. See docs/model.md.
"""
