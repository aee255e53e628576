"""How the cost of reading grows with the input, and what the worst inputs cost."""
