"""The papers' studies, one module for each paper."""
