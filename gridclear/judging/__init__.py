"""From an outcome to a result: its verdicts, and the words for them."""
