"""The certificate that every point of an envelope is safe. docs/proof.md derives it."""
