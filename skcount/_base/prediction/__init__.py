"""Predicting and simulating from a fitted model."""
