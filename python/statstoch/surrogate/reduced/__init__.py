"""The reduced equations, which the anchored closure and the paper's share."""
