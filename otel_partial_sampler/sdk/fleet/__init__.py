"""What the processes of a fleet tell each other over Redis: announcements and counts."""
