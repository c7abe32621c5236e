"""The result that users hold, and its folder."""
