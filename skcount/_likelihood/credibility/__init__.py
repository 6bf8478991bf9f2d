"""CredibilityGLM's assumed-density filter, its derivatives and its predictive distribution."""
