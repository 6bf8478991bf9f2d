"""From what the user passes to validated arrays: roles, the design matrix and the history."""
