"""From counts and amounts to premiums: `Tariff`, and the steps of its fit."""
