"""What a policy can say: its keys, their values, and how `check` explains them."""
