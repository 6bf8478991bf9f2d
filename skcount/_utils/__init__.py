"""Array indexing, threads and warnings, for every other part of the package."""
