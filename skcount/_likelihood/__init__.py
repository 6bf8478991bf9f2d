"""The probability distributions, one family to a file. Every array's last axis runs over rows."""
