"""A policy at work: the counts and limits that give each span its probability."""
