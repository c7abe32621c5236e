"""A mechanism that the user writes as one function, with the checks and the bills around it."""
