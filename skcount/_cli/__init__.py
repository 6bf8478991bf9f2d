"""The ``skcount`` command: reading files, the study, and its report."""
