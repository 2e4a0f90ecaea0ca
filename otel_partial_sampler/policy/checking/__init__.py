"""What `check` says of a valid policy: what it does, and what its author may not have meant."""
