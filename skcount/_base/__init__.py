"""What all estimators share: a thin scikit-learn face over fitting, prediction and storage."""
