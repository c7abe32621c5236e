"""The functions that users call, each of which is also a command."""
