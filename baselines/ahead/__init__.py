"""`look_ahead`, the queue env's rule to beat."""
