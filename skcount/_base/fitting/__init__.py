"""The steps of ``fit``, from the user's rows to a `Fitted`."""
