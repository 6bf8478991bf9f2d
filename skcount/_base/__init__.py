"""What all estimators share: scikit-learn's interface, fitting, prediction and storage."""
