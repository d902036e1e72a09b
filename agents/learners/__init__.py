"""How networks are trained. `recipes.py` says which agent uses which learner."""
