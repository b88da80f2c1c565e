"""From the diagrams and the goals to the best parameters.

The search runs on a few scenarios, and the worst cases of an uncertain set are added to those.
"""
