"""Rules for the network of several servers, and a proved upper bound on what any policy earns."""
