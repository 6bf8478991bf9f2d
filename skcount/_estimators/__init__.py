"""The estimators, a short file each that states its mathematics. Pickles name these modules."""
