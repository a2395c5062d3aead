"""Messages to the operator's phone. `alerts` chooses them, and another process sends them."""
