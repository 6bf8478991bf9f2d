"""The probability laws, one to a file. The last axis of every array runs over rows."""
