"""The certificate that every point of an envelope is safe. docs/methods/proof.md derives it."""
