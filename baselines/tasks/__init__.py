"""Rules for the task problem, and its plan and bound in hindsight."""
