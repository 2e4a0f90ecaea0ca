"""Logs when the application or its deployment makes a valid policy do something else."""
