"""What a policy can say: its keys, their values, and what they imply."""
