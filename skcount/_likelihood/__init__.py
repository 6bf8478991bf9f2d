"""The mathematics, in NumPy alone. The last axis of every array runs over rows."""
