"""The estimators, each with the model that states its mathematics. Pickles name these modules."""
