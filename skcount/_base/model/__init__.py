"""A model's definition, and the record of its fit."""
