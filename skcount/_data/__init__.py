"""From the user's tables to validated arrays: roles, the design matrix and the history."""
