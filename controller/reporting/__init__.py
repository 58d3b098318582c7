"""Whether control helped, judged from the history."""
