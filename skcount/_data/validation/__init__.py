"""Reading and checking the user's columns, values and options."""
