"""One base class, and a short file for each estimator that states its mathematics."""
