"""Rules for the network of several servers, and the proved ceiling on what any policy can reach."""
